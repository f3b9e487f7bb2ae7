"""Sweeps toward the optimum: the loop, its measures, and the search for settings."""
