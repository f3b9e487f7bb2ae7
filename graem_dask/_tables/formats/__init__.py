"""Each file format, as parts that tasks can read. `detect` chooses among them."""
