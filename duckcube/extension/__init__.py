"""Python's side of the DuckDB extension in native/extension/, which brings every function to any client."""
