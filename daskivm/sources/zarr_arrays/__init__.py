"""Zarr arrays, read chunk by chunk with every fault named."""
