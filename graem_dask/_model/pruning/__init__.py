"""Scoring edges, and deciding which to keep."""
