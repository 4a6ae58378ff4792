"""Contrasts between conditions, and their permutation tests."""
