"""A model's rows as a small table of cells: the sets of rows that one aggregation can tell apart."""
