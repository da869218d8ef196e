"""Ways to estimate the hypergradient, one to a file."""
