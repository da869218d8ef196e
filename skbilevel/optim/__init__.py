"""Bilevel solvers. This layer knows nothing of data or of scikit-learn."""
