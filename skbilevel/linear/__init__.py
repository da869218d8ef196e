"""Linear models as functions of their coefficients; no folds, no estimators."""
