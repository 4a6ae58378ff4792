"""Text tables: first their cells, then what their columns mean."""
