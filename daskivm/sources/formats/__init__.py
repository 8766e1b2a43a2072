"""Each kind of file or store, opened lazily."""
