"""Synthetic workloads whose corrupted edges are known."""
