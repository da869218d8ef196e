"""Outer steps, one to a file."""
