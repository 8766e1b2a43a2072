"""The levels' effects and the indices, fitted on the sample."""
