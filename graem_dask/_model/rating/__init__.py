"""Explicit-feedback ALS: regularised squared error on the observed ratings."""
