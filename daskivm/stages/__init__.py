"""The steps of the method. Each asks for sums over rows and solves in memory."""
