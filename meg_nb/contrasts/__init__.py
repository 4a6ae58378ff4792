"""Two conditions compared."""
