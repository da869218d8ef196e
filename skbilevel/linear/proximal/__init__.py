"""Fits linear models under an L1 penalty, or under constraints on the signs."""
