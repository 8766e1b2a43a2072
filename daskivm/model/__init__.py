"""What outlives a fit: the functions that predict, the findings, and their saved form."""
