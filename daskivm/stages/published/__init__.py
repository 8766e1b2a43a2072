"""The steps of the estimators of Na and Kolar, as published."""
