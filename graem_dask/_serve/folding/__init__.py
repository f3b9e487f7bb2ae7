"""Fold-in: factors for users or items from their ratings and edges, with the model held fixed."""
