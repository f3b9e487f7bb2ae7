"""A stored model's errors and ranking metrics on a test table."""
