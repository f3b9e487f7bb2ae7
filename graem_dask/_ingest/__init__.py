"""From users' files to ids, graphs and Zarr/CSR blocks."""
