"""`graem_dask.GRAEM`, the scikit-learn estimator."""
