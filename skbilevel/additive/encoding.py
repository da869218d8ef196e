"""Holds a class that models of format 2 name. They drop it when they are loaded."""


class LevelEncoder:
    """Matched levels before there was a schema."""
