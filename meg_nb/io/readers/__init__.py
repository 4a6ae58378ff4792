"""One file for each format. Each gives a `Recording`, and `formats.READERS` lists them."""
