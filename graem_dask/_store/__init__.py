"""The Zarr/CSR layouts, manifests and versions, on any fsspec URL. Knows no Dask."""
