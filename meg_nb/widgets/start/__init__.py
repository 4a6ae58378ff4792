"""From an example or a file to the explorer, without code."""
