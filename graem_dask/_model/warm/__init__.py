"""Warm starts: continuing a fit from an earlier version of the model."""
