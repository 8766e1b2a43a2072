"""Smooth functions of an index."""
