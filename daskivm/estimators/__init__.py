"""The two estimators, and `load`."""
