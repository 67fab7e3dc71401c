-- Before DuckDB 2.0, query_table splits a path at its dots unless it is quoted.
CREATE OR REPLACE TEMP MACRO __duckcube_named(model) AS CASE
    WHEN regexp_matches(model, '^[^"].*(?:[/\\]|\.parquet$)', 'i') THEN '"' || replace(model, '"', '""') || '"'
    ELSE model
END;

-- Nor is a scan skipped for an outer join's condition. It is for an empty cross product, at more cost.
CREATE OR REPLACE TEMP MACRO __duckcube_model(model) AS (
    WITH __duckcube_tickets AS MATERIALIZED (
        SELECT __duckcube_ticket(__duckcube_passable(model), count(*), count(checksum), sum(hash(part, id, n, checksum)))
            AS __duckcube_ticket
        FROM (
            SELECT *, NULL AS part, NULL AS id, NULL AS n, NULL AS checksum
            FROM query_table(__duckcube_named(model))
        )
    )
    SELECT min(__duckcube_handle) FROM (
        SELECT __duckcube_ticket[4:] AS __duckcube_handle FROM __duckcube_tickets WHERE __duckcube_ticket LIKE 'zzz%'
        UNION ALL
        SELECT __duckcube_open_listed(any_value(__duckcube_ticket), list(__duckcube_row))
        FROM query_table(__duckcube_named(model)) __duckcube_row,
            (FROM __duckcube_tickets WHERE __duckcube_ticket NOT LIKE 'zzz%')
        HAVING count(*) > 0
    )
);
