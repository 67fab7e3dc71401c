"""The Python API: `fit`, `load` and `Cube`, with plots and Dask."""
