"""The Python API: `connect`, `query`, `fit`, `load` and `Cube`, with plots and Dask."""
