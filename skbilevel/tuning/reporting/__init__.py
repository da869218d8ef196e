"""What a search records of the points that it evaluates."""
