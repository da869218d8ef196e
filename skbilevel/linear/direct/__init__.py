"""Fits and leave-one-out predictions that come straight from a factorisation."""
