"""The columns of arrays and frames: what each holds, and which form blocks."""
