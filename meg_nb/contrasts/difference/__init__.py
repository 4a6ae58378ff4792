"""What differs between two evoked responses: where, when, and by how much."""
