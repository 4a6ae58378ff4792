"""What all methods start from: trials, rank, whitener and lead field, each made once."""
