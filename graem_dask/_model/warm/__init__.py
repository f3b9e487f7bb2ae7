"""Going on from an earlier version."""
