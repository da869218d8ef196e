"""The rows of one fit: validated, split into folds and transformed."""
