"""Drift checks: how tonight's new rows and edges look to an earlier version, which never saw them.

Tonight's own held-out score cannot tell: a model soon learns a day on which every rating is 1.
"""
