"""How the weights of rows, sources and classes are tuned."""
