"""Sums over one block of rows, in plain NumPy."""
