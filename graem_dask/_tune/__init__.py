"""`graem tune`: a wider search than a fit's own, through dask-ml."""
