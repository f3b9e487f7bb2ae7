"""Fold-in: factors for users from their own ratings and edges, with the model held as it is."""
