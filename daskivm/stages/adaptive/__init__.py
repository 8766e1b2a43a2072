"""The default fit. A room imports only those before it: sample, indices, corrections, all_rows, findings."""
