-- What the clauses let through on each column, and the rows and sum of that in each bin.
-- Compare values/boxes.py, expr/cuts.py and Marginal.locate.

cut_columns AS (SELECT col, count(*) AS clause_count FROM clauses GROUP BY col),

-- Each clause votes for the keys in [since, until) that it lets through.
votes AS (
    SELECT DISTINCT field, col, operator,
        CASE WHEN operator IN ('lt', 'lte') THEN duckcube_sql_bottom()
            WHEN operator = 'gt' THEN cut[2] ELSE cut[1] END AS since,
        CASE WHEN operator IN ('gt', 'gte') THEN duckcube_sql_top()
            WHEN operator = 'lt' THEN cut[1] ELSE cut[2] END AS until,
        CASE WHEN operator = 'not_in' THEN -1 ELSE 1 END AS vote
    FROM literal_cuts WHERE cut[1] IS NOT NULL
    UNION ALL
    SELECT field, col, operator,
        CASE WHEN operator = 'is_null' AND items[1] = 'true' THEN duckcube_sql_null_key()
            ELSE duckcube_sql_bottom() END,
        CASE WHEN operator = 'is_null' AND items[1] = 'true' THEN duckcube_sql_bottom() ELSE duckcube_sql_top() END, 1
    FROM clauses WHERE operator = 'is_null' OR (operator = 'not_in' AND list_count(items) = len(items))
),

regions AS (
    SELECT col, since, until
    FROM (
        SELECT col, flip AS since, lead(flip) OVER ascending AS until, sum(change) OVER ascending AS support
        FROM (
            SELECT col, flip, sum(vote) AS change
            FROM (SELECT col, unnest([since, until]) AS flip, unnest([vote, -vote]) AS vote FROM votes)
            GROUP BY col, flip HAVING change <> 0
        )
        WINDOW ascending AS (PARTITION BY col ORDER BY flip ASC)
    ) JOIN cut_columns USING (col)
    WHERE support = clause_count
),

-- Box 0 has the rows whose measure is finite. Each of -inf, inf and NaN that occurs has its own.
boxes AS (
    SELECT 0::HUGEINT AS box
    UNION
    SELECT key FROM (SELECT col, low AS key FROM bins UNION ALL SELECT col, key FROM outlier_values)
    JOIN needed USING (col)
    WHERE is_measure AND family = 'float' AND abs(key) >= duckcube_sql_infinity_key()
),

spans AS (
    SELECT box, col,
        greatest(since, CASE WHEN box <> 0 AND is_split THEN box WHEN is_split THEN 1 - duckcube_sql_infinity_key()
            END) AS span_low,
        least(until - 1, CASE WHEN box <> 0 AND is_split THEN box WHEN is_split THEN duckcube_sql_infinity_key() - 1
            END) AS span_high
    FROM regions JOIN (SELECT col, is_measure AND family = 'float' AS is_split FROM needed) USING (col), boxes
    WHERE span_low <= span_high
),

keyed_bins AS (
    SELECT b.* REPLACE (coalesce(label_key, low) AS low, coalesce(label_key, high) AS high)
    FROM bins b LEFT JOIN label_keys k ON k.col = b.col AND spelling = encode(label)
),

overlaps_of_bins AS (
    SELECT * EXCLUDE (span_low, span_high), greatest(span_low, low) AS first_key, least(span_high, high) AS last_key
    FROM (SELECT * EXCLUDE (is_numeric) FROM keyed_bins) JOIN spans USING (col)
    JOIN (SELECT col, family, type, unit FROM needed) USING (col)
    WHERE span_low <= high AND span_high >= low
),

-- A span's end inside a bin: the share of the bin's width up to it, and the bin's lattice points.
reaches AS (
    SELECT *, CASE
        WHEN family <> 'float' THEN ((passed_key - low) // grid + 1)::DOUBLE / points
        WHEN points > 0 THEN
            (duckcube_sql_rint(at_key) - (duckcube_sql_nearest_value(at_key) > number)::INT - points_before) / points
        ELSE (number - least_number) / (greatest_number - least_number)
    END AS reach
    FROM (
        SELECT *,
            duckcube_sql_rint(at_low) - (duckcube_sql_nearest_value(at_low) >= least_number)::INT AS points_before,
            duckcube_sql_rint(at_high) - (duckcube_sql_nearest_value(at_high) > greatest_number)::INT
                - points_before AS float_points,
            CASE
                WHEN family <> 'float' THEN ((high - low) // grid + 1)::DOUBLE
                WHEN float_points > 1 AND greatest(-at_low, at_high) < 2 ** 50 - 0.5 THEN float_points
                ELSE 0
            END AS points
        FROM (
            SELECT *, duckcube_sql_number(passed_key, family, unit) AS number,
                least_number * grid AS at_low, greatest_number * grid AS at_high, number * grid AS at_key
            FROM (
                SELECT *, unnest([first_key - 1, last_key]) AS passed_key, unnest([-1, 1]) AS direction
                FROM overlaps_of_bins
            )
            WHERE passed_key >= low AND passed_key < high
        )
    )
),

-- A bin is two even halves that meet at its mean. On a lattice it reaches half a step past its ends.
bin_ranges AS (
    SELECT *, least(reach, meeting) AS in_first, greatest(reach - meeting, 0) AS in_second,
        meeting / (1 - meeting) AS odds
    FROM (
        SELECT *, CASE WHEN points > 1 THEN (greatest_number - least_number) / (points - 1) ELSE 0 END AS step,
            CASE WHEN points > 1 THEN (middle * (points - 1) + 0.5) / points ELSE middle END AS mean_place,
            least(greatest(mean_place, 1e-6), 1 - 1e-6) AS meeting
        FROM reaches
    )
),

-- Each label that is named but not listed takes one of the shared bin's keys, though never its last.
unlisted_shares AS (
    SELECT b.part, b.col, cell, bin_rows, is_open, greatest(unlisted, 2) AS keys_shared,
        least(count(DISTINCT named_key) FILTER (NOT is_listed AND is_inside <> is_open), keys_shared - 1) AS keys_named
    FROM bins b JOIN marginals USING (part, col) JOIN (
        SELECT col, max(until) = duckcube_sql_top() AS is_open FROM regions GROUP BY col
    ) USING (col) LEFT JOIN (
        SELECT f.part, f.col, cut[1] AS named_key, bool_or(k.low IS NOT NULL) AS is_listed,
            bool_or(since IS NOT NULL) AS is_inside
        FROM marginals f JOIN literal_cuts c ON c.col = f.col AND unlisted > 0 AND is_value
        LEFT JOIN keyed_bins k ON k.part = f.part AND k.col = f.col AND k.low = cut[1]
        LEFT JOIN regions r ON r.col = f.col AND since <= cut[1] AND until > cut[1]
        GROUP BY f.part, f.col, cut[1]
    ) USING (part, col)
    WHERE unlisted > 0 AND label IS NULL
    GROUP BY b.part, b.col, cell, bin_rows, is_open, unlisted
),

-- By the marginal alone: the rows that are let through in each cell, and their sum.
cell_cuts AS (
    SELECT box, part, col, cell, sum(passing) AS cut_rows, sum(total) AS cut_total
    FROM (
        SELECT box, part, col, cell, bin_rows::DOUBLE AS passing,
            bin_rows * (least_number + middle * (greatest_number - least_number)) AS total
        FROM overlaps_of_bins WHERE last_key = high
        UNION ALL
        SELECT box, part, col, cell, direction * bin_rows * (in_first / odds + in_second * odds) AS passing,
            passing * (least_number - step / 2) + direction * bin_rows * (greatest_number - least_number + step)
                * (in_first / odds * in_first / 2 + in_second * odds * (meeting + in_second / 2))
        FROM bin_ranges
        UNION ALL
        SELECT box, part, col, cell,
            bin_rows::DOUBLE * CASE WHEN is_open THEN keys_shared - keys_named ELSE keys_named END / keys_shared, 0
        FROM unlisted_shares, boxes
        UNION ALL
        SELECT box, part, col, 0, null_rows, 0 FROM spans JOIN marginals USING (col)
        WHERE span_low = duckcube_sql_null_key()
    )
    GROUP BY box, part, col, cell
)
