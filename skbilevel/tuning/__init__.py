"""Turns a model, its data and its folds into a bilevel problem."""
