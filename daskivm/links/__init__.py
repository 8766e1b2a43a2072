"""Fitted functions of the columns, and the bases of their links."""
