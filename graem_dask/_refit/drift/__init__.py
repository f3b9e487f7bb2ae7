"""Drift checks: how new ratings and edges look to an earlier model version, which never saw them.

The new model's held-out score cannot reveal corrupt data: a model soon learns a day on which every
rating is 1.
"""
