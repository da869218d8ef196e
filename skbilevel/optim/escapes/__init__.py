"""Ways to leave a saddle point, one to a file."""
