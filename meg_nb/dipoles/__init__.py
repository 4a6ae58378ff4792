"""Focal sources: how many dipoles the data need, where they are, and how sure that is."""
