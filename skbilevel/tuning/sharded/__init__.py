"""Reads Dask arrays and frames into a search, and leaves their rows in place."""
