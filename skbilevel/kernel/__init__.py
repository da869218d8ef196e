"""Kernel matrices, and the hypergradients of the models that are fitted to them."""
