"""What the indices miss: one check, then one stack, for the mean and for the spread."""
