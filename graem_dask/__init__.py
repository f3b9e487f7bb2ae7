"""Matrix factorisation with side graphs that prunes contested edges, on Dask.

The `graem` command is the public interface. Modules whose names start with `_` are private.
"""

__version__ = "0.2.0"
