"""SQL expressions as terms, and conditions as boxes, compared exactly as DuckDB would compare them."""
