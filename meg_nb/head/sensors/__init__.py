"""Sensor arrays, their coils and their names."""
