"""What is read off a map: peaks, screening, accuracy and masking."""
