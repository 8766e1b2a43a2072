"""A regular package, so that no installed one of this name hides these modules from Dask's workers."""
