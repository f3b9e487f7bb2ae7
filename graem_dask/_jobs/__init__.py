"""Whole jobs, from users' paths to a stored result."""
