"""ServedObjective edges, and deciding which to keep."""
