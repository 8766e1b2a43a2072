"""The steps of the default estimator: a Stein start, then Fisher scoring."""
