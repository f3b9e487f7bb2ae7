"""Serves a stored model: predictions, top-k lists, evaluation, vectors and edges."""
