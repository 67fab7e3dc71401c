"""Everything that speaks to DuckDB: macros, UDFs, casts and the model cache."""
