-- Before DuckDB 2.0, query_table splits a path at its dots unless it is quoted.
CREATE OR REPLACE TEMP MACRO __duckcube_named(model) AS CASE
    WHEN regexp_matches(model, '^[^"].*(?:[/\\]|\.parquet$)', 'i') THEN '"' || replace(model, '"', '""') || '"'
    ELSE model
END;

-- Nor is a scan skipped for an outer join's condition. It is for an empty cross product, at more cost.
-- The ticket is that of macros.sql, and says in the same way whether a row's kind is wanted.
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
        SELECT __duckcube_open_packed(__duckcube_ticket, NULL) AS __duckcube_handle
        FROM __duckcube_tickets WHERE 'part' < __duckcube_ticket
        UNION ALL
        SELECT __duckcube_open_listed(any_value(__duckcube_ticket), list(__duckcube_row))
        FROM query_table(__duckcube_named(model)) __duckcube_row,
            (FROM __duckcube_tickets WHERE 'part' >= __duckcube_ticket)
        HAVING count(*) > 0
    )
);
