"""The stages of an additive estimator's fit."""
