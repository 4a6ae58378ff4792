"""The evidence behind a result."""
