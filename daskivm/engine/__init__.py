"""Dask graphs over a `Table`: reductions, samples and lazy maps."""
