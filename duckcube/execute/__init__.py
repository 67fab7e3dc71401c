"""One aggregation on a model, to its cells: the few rows that stand for the table's."""
