"""Filters in time."""
