"""STRUCTs, dicts and conditions as boxes, compared exactly as DuckDB would compare them."""
