"""The steps that read the table: drawing the sample, screening columns, and scoring on every row."""
