"""All that knows of Dask: rows that stay in chunks, on the workers of a cluster."""
