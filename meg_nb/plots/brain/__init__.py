"""Maps and sources on the brain."""
