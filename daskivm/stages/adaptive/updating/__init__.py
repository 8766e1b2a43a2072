"""Takes in new rows from the sums that a fit left, without the old rows."""
