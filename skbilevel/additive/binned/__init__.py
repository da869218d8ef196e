"""An additive model on the bins of a table's columns."""
