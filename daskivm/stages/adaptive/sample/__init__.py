"""The rows held in memory, and the features that their columns become."""
