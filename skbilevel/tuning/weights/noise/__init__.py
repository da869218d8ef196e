"""Models of wrong targets, which are fitted to out-of-fold predictions."""
