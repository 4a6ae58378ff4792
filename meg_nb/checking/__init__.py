"""What was read and assumed, and what looks physically wrong."""
