"""`--prune evidence`: weights each edge by how unlikely it is to be a random pair."""
