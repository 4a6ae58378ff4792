"""MRI, cortex, head shape and atlas."""
