"""From a table of attributes to a nearest-neighbour graph."""
