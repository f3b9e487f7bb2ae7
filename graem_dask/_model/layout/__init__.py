"""Plans a fit before any data is loaded: its blocks, how they exchange rows, and its memory."""
