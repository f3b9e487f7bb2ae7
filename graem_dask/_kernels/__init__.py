"""Compiled inner loops: arrays in, arrays out. Knows neither Dask nor storage."""
