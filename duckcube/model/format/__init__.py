"""A model as the rows of its table, which docs/format.md specifies."""
