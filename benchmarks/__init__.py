"""Benchmarks against peers and published figures. Run `python -m benchmarks --help`."""
