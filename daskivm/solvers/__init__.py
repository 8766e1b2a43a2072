"""In-memory solvers."""
