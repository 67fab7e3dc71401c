-- The needed columns' bins, cells, runs and outlier values. Compare model/marginal.py and model/part.py.

marginals AS (SELECT d.* FROM declared d JOIN (SELECT col FROM needed) USING (col)),

-- A label is both ends of its bin. An end on the lattice is a step from the last, and any other a text.
bin_ends AS (
    SELECT part, col, (place + 1) // 2 AS bin, place % 2 = 1 AS is_low, text,
        CASE
            WHEN family = 'text' THEN NULL
            WHEN family = 'float' THEN duckcube_sql_float_key(number)
            WHEN text IS NULL THEN point * grid
            ELSE duckcube_sql_read_exact(text, scale)
        END AS key
    FROM (
        SELECT *, CASE WHEN text IS NULL THEN point::DOUBLE / greatest(grid, 1) ELSE TRY_CAST(text AS DOUBLE) END
            AS written,
            -- A key between two FLOATs is written at full length.
            CASE WHEN regexp_matches(text, '\.\d{17}e') THEN written
                ELSE duckcube_sql_rounded(written, type) END AS number
        FROM (
            SELECT part, col, family, type, scale, grid, place,
                CASE WHEN step IS NOT NULL THEN sum(step) OVER earlier END AS point,
                CASE
                    WHEN is_label THEN texts[(place + 1) // 2]
                    WHEN step IS NULL THEN texts[count(*) OVER earlier - count(step) OVER earlier]
                END AS text
            FROM (
                SELECT part, col, grid, texts, unnest(range(1, 2 * len(counts_1) + 1)) AS place, unnest(steps) AS step
                FROM marginals
            ) JOIN needed USING (col)
            WINDOW earlier AS (PARTITION BY part, col ORDER BY place ASC)
        )
    )
),

bin_counts AS (
    SELECT part, col, bin, cell, duckcube_sql_count_at(bin) AS bin_rows
    FROM (
        SELECT part, col, cell, row_number() OVER (PARTITION BY part, col ORDER BY cell ASC) AS bin
        FROM (
            SELECT part, col, cell, unnest(range(width))
            FROM (SELECT part, col, unnest(range(1, len(widths) + 1)) AS cell, unnest(widths) AS width FROM marginals)
        )
    ) JOIN marginals USING (part, col)
),

rough_bins AS (
    SELECT part, col, bin, cell, bin_rows, low, high, label, grid, marginal_total, is_numeric,
        is_numeric AND (family = 'exact' OR abs(low) < duckcube_sql_infinity_key()) AS is_finite,
        CASE WHEN is_finite THEN duckcube_sql_number(low, family, unit) ELSE 0 END AS least_number,
        CASE WHEN is_finite THEN duckcube_sql_number(high, family, unit) ELSE 0 END AS greatest_number,
        CASE WHEN low <> high THEN
            (middles[count(*) FILTER (low <> high) OVER (PARTITION BY part, col ORDER BY bin ASC)] + 0.5::DOUBLE) / 256
        ELSE 0.5 END AS middle
    FROM (
        SELECT part, col, bin, any_value(key) FILTER (is_low) AS low, any_value(key) FILTER (NOT is_low) AS high,
            any_value(text) AS label
        FROM bin_ends GROUP BY part, col, bin
    ) JOIN bin_counts USING (part, col, bin) JOIN marginals USING (part, col)
    JOIN (SELECT col, family, unit, is_numeric FROM needed) USING (col)
),

-- Marginal.exact_middle
bins AS (
    SELECT * REPLACE (middle + CASE
        WHEN is_numeric AND room > 0 AND isfinite(room) AND isfinite(marginal_total)
        THEN greatest(least(missing / room, 0.5 / 256), -0.5 / 256) ELSE 0
    END AS middle)
    FROM (
        SELECT *, sum(bin_rows * (greatest_number - least_number)) OVER own AS room,
            marginal_total - origin * sum(bin_rows) FILTER (is_finite) OVER own
                - sum(bin_rows * (least_number - origin + middle * (greatest_number - least_number)))
                    FILTER (is_finite) OVER own
                AS missing
        FROM (
            SELECT *, least(
                greatest(0, min(least_number) FILTER (is_finite) OVER (PARTITION BY part, col)),
                max(greatest_number) FILTER (is_finite) OVER (PARTITION BY part, col)
            ) AS origin
            FROM rough_bins
        )
        WINDOW own AS (PARTITION BY part, col)
    )
),

-- Cell c lies between edges c and c + 1. Cell 0 holds the NULLs.
cells AS (
    SELECT *, (sum(cell_rows) OVER (PARTITION BY part, col ORDER BY cell ASC))::BIGINT AS rows_through
    FROM (
        SELECT part, col, cell, sum(bin_rows)::BIGINT AS cell_rows FROM bin_counts GROUP BY part, col, cell
        UNION ALL SELECT part, col, 0, null_rows FROM marginals
    )
),

-- A column's last run has a width of 0 and no count: it takes the cells and rows that are left.
run_lists AS (
    SELECT part, col, row_id AS subcluster, duckcube_sql_count_at(1) AS size,
        widths[lasts[col + 1] + 1 : lasts[col + 2]] AS run_widths,
        counts_256[lasts[col + 1] + 2 - col : lasts[col + 2] - col] AS digits_256,
        counts_16[lasts[col + 1] + 2 - col : lasts[col + 2] - col] AS digits_16,
        counts_1[lasts[col + 1] + 2 - col : lasts[col + 2] - col] AS digits_1
    FROM (
        SELECT *, [0] || list_sort(list_grade_up(widths, 'ASC')[:duckcube_sql_zeros(widths)], 'ASC') AS lasts
        FROM stored WHERE kind = 'subcluster'
    ), (SELECT col FROM needed)
),

runs AS (
    SELECT r.part, r.col, subcluster, size, start_edge, rows_before,
        CASE WHEN width = 0 THEN len(marginal_before) - 1 ELSE start_edge + width END AS end_edge,
        CASE WHEN width = 0 THEN size - rows_before ELSE counted END AS run_rows,
        marginal_before[start_edge + 1] AS marginal_start, marginal_before[end_edge + 1] AS marginal_end
    FROM (
        SELECT *, (sum(width) OVER earlier)::BIGINT - width AS start_edge,
            (sum(counted) OVER earlier)::BIGINT - counted AS rows_before
        FROM (
            SELECT part, col, subcluster, size, unnest(range(len(run_widths))) AS run, unnest(run_widths) AS width,
                coalesce(unnest(digits_256) * 256 + unnest(digits_16)::BIGINT * 16 + unnest(digits_1), 0) AS counted
            FROM run_lists
        )
        WINDOW earlier AS (PARTITION BY subcluster, col ORDER BY run ASC ROWS UNBOUNDED PRECEDING)
    ) r JOIN (
        SELECT part, col, [0] || list(rows_through ORDER BY cell ASC) AS marginal_before FROM cells GROUP BY part, col
    ) USING (part, col)
),

-- Parquet rounds 128-bit integers, so an outlier's large ones are also in `texts`.
outlier_texts AS (
    SELECT row_id AS outlier, col, coalesce(texts[wide_place], whole[name]) AS text
    FROM stored, (
        SELECT c.col, c.name,
            CASE WHEN ends_with(c.type, 'HUGEINT') THEN count(*) FILTER (ends_with(e.type, 'HUGEINT')) END AS wide_place
        FROM needed c JOIN schema_columns e ON e.col <= c.col GROUP BY c.col, c.name, c.type
    )
    WHERE kind = 'outlier'
),

outlier_values AS (
    SELECT col, text, holders, CASE
        WHEN text IS NULL THEN duckcube_sql_null_key()
        WHEN family = 'float' THEN duckcube_sql_float_key(number)
        WHEN family = 'exact' THEN nullif(duckcube_sql_read_exact(text, scale), duckcube_sql_null_key())
        WHEN family = 'text' THEN NULL
        WHEN text = 'infinity' THEN signed_limit
        WHEN text = '-infinity' THEN -signed_limit
        ELSE duckcube_sql_read_nanos(text, type) // nanos_per_key
    END AS key
    FROM (
        SELECT *, duckcube_sql_read_float(text, type) AS number
        FROM (
            SELECT col, any_value(text) AS text, list(outlier) AS holders FROM outlier_texts GROUP BY col, encode(text)
        ) JOIN needed USING (col)
    )
)
