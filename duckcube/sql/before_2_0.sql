-- Before DuckDB 2.0, query_table splits a path at its dots unless it is quoted.
CREATE OR REPLACE TEMP MACRO __duckcube_named(model) AS CASE
    WHEN regexp_matches(model, '^[^"].*(?:[/\\]|\.parquet$)', 'i') THEN '"' || replace(model, '"', '""') || '"'
    ELSE model
END;
