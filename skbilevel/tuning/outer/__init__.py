"""The options of the outer loop, and where it looks."""
