"""Sums over one batch of rows, in plain NumPy."""
