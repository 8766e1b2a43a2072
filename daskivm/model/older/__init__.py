"""All that is kept only to open and predict with formats 1 and 2."""
