"""One HTML page about a model, which needs no network and no script."""
