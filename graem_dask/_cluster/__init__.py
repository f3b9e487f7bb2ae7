"""Running tasks, on a Dask cluster or in this process, over row-blocked matrices."""
