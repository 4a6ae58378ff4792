"""Where the sources are."""
