"""How many sources there are."""
