"""The explorer and the playground."""
