"""Maps that can be browsed, with or without their recording."""
