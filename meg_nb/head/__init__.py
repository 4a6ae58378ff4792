"""Sensor arrays, grids, lead fields and anatomy."""
