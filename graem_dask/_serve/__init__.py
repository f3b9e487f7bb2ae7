"""Putting a stored model to use: predictions, their error, and the edges."""
