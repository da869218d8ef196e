"""The user's scikit-learn estimator: reading it, and filling it with a result."""
