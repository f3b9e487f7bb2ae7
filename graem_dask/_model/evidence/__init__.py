"""`--prune evidence`: each edge is trusted as far as chance would not have made it."""
