"""Measurements that regenerate the validation and performance pages."""
