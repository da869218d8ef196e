"""The transformer from a raw table to the columns of an additive model."""
