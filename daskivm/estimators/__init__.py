"""The two estimators, their summaries and their saved form."""
