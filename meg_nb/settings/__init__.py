"""What the user chose, its file, and the calls that it amounts to. No widgets."""
