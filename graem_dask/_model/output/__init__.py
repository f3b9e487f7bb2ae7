"""The result of a fit, and its export to a model store."""
