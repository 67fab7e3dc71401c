-- The parts and the outliers together, or the reason why not. Compare ask/model.py.

-- The least and greatest number that a part's rows in box 0 can have, and how many are surely let through.
extremes AS (
    SELECT box, part, min(duckcube_sql_number(first_key, family, unit)) AS lowest,
        max(duckcube_sql_number(last_key, family, unit)) AS highest,
        sum(bin_rows) FILTER (first_key = low AND last_key = high) AS sure_rows, any_value(marginal_total) AS marginal_total
    FROM overlaps_of_bins JOIN (SELECT col FROM measured) USING (col) WHERE box = 0 GROUP BY box, part
),

-- Never negative, whole where only rounding says otherwise, and with a sum that so many rows could have.
settled AS (
    SELECT box,
        greatest(CASE
            WHEN abs(found_rows - round(found_rows)) <= least(1e-12 * clustered_rows, 1e-3) THEN round(found_rows)
            ELSE found_rows
        END, 0) AS some_rows,
        CASE WHEN cuts = 1 AND sure_rows = finite_rows THEN marginal_total ELSE found_total END AS unclipped,
        CASE
            WHEN some_rows = 0 THEN 0 WHEN isnan(unclipped) THEN unclipped
            ELSE least(greatest(unclipped, some_rows * lowest), some_rows * highest)
        END AS some_total
    FROM integrals JOIN parts USING (part) LEFT JOIN extremes USING (box, part) LEFT JOIN (
        SELECT part, sum(bin_rows) AS finite_rows
        FROM bins JOIN (SELECT col FROM measured) USING (col) WHERE is_finite GROUP BY part
    ) USING (part), cut_count
),

outliers_inside AS (
    SELECT box, count(*) AS passed, sum(number) AS number
    FROM (
        SELECT box, unnest(holders) AS outlier,
            CASE WHEN is_measure AND box = 0 THEN duckcube_sql_number(key, family, unit) ELSE 0 END AS number
        FROM (
            SELECT v.col, holders, coalesce(label_key, key) AS key
            FROM outlier_values v LEFT JOIN label_keys k ON k.col = v.col AND spelling = encode(text)
        ) JOIN spans USING (col) JOIN needed USING (col)
        WHERE key BETWEEN span_low AND span_high
    )
    GROUP BY box, outlier
),

totals AS (
    SELECT box, sum(some_rows) AS box_rows, sum(some_total) AS box_total
    FROM (
        SELECT box, some_rows, some_total FROM settled
        UNION ALL SELECT box, 1, number FROM outliers_inside JOIN cut_count ON passed = cuts
        UNION ALL SELECT 0, outliers, 0 FROM parts, cut_count WHERE cuts = 0
    )
    GROUP BY box
),

-- A value that is not finite takes over where more likely than not some row has it.
conclusion AS (
    SELECT CASE
        WHEN $question = 'count' THEN coalesce(sum(box_rows), 0)
        ELSE sum(CASE
            WHEN box = 0 AND box_rows > 0 THEN box_total / CASE WHEN $question = 'avg' THEN box_rows ELSE 1 END
            WHEN box <> 0 AND box_rows >= 0.5 THEN duckcube_sql_number(box, 'float', 1)
        END)
    END AS figure
    FROM totals
),

refusals AS (
    SELECT 1 AS urgency, CASE WHEN refusal IS NULL OR duckcube_sql_folder = '' THEN refusal ELSE concat(
        'DuckDB takes the folder named ', duckcube_sql_folder, '=... for a column of the model. ',
        'Rename the folder, or ask a view of read_parquet(path, hive_partitioning = false).'
    ) END AS refusal FROM damage, duckcube_sql_form
    UNION ALL
    SELECT 2, CASE
        WHEN plain = 'VARCHAR' OR plain = 'ENUM' THEN 'The stored macros take a STRUCT of ranges, not a string. '
            || 'Write {fare: [5, 20]}, or ask through duckcube.register or `duckcube shell`.'
        WHEN duckcube_sql_is_null AND regexp_matches(plain, '^(STRUCT|MAP)') THEN
            'The ranges are a NULL STRUCT, which could mean all rows or none. Filter such calls out.'
        WHEN duckcube_sql_is_null OR plain IN ('STRUCT', 'TUPLE') THEN NULL
        WHEN is_struct AND len(field_types) = len(duckcube_sql_entries) THEN NULL
        -- An empty Python dict arrives as a MAP.
        WHEN starts_with(plain, 'MAP') AND len(duckcube_sql_entries) = 0 THEN NULL
        ELSE concat(
            'The ranges must be a STRUCT of values, lists of values or keys such as gte, not ', plain[:80],
            '. Write {fare: [5, 20]} or {fare: {gte: 5}}.'
        )
    END FROM shape, duckcube_sql_call
    UNION ALL
    SELECT urgency, CASE
        WHEN wanted IS NULL THEN concat(
            'The model has no default measure. ', coalesce('Name one of ' || numbers, 'Fit a numeric column'),
            ', or fit with measure := ''name''.'
        )
        WHEN col IS NULL THEN concat(
            'Column ''', wanted[:80], ''' is not in the model, which has ', names,
            '. Use one of those, or fit the model with it.'
        )
        WHEN problem IS NOT NULL THEN concat('Column ''', wanted[:80], ''' ', problem)
    END
    FROM (
        SELECT 6 AS urgency, wanted, col, CASE WHEN NOT is_numeric THEN
            'holds labels or times, and a measure must be a number. Name a numeric column.'
        END AS problem
        FROM measured
        UNION ALL
        SELECT 3, wanted, col, CASE
            WHEN text IS NULL THEN
                'has a NULL range. Write {is_null: true} to match NULLs, '
                || 'or [NULL, NULL] or {''in'': NULL} to match every row.'
            WHEN regexp_matches(field_type, '\]\[') THEN 'has a list of lists. For several ranges, ask once for each.'
            WHEN NOT ends_with(field_type, ']') THEN NULL
            WHEN categorical THEN
                'is categorical, so a list could be a range or a set. Write {''in'': [...]}, or {gte: ..., lte: ...}.'
            WHEN NOT is_label AND len(TRY_CAST(text AS VARCHAR[])) IS DISTINCT FROM 2 THEN
                'takes a list as a range, [low, high], so it needs two values. '
                || 'For a set of values, write {''in'': [...]}.'
        END FROM fields
    ), (
        SELECT string_agg(name, ', ' ORDER BY col ASC)[:1000] AS names,
            (string_agg(name, ', ' ORDER BY col ASC) FILTER (is_numeric))[:1000] AS numbers
        FROM schema_columns
    )
    UNION ALL SELECT 4, refusal FROM written_clauses
    UNION ALL
    -- DuckDB 1.4 loses the rows of a subquery that depends on a collated column.
    SELECT 4, 'This DuckDB cannot pass a collated column of another table to the stored macros. '
        || 'Write its values as constants, or upgrade DuckDB.'
    FROM (SELECT count(*) AS arrived FROM fields), shape WHERE is_struct AND arrived < len(field_types)
    UNION ALL
    SELECT 5, CASE
        -- Between two ENUMs, SQL ignores the default.
        WHEN folding = 'unknown' OR (folding <> '' AND type = 'ENUM' AND value_type = 'ENUM') THEN concat(
            'The stored macros cannot compare column ''', name, ''' under default_collation = ''',
            current_setting('default_collation'), '''. RESET it, or ask through duckcube.register or `duckcube shell`.'
        )
        WHEN cut[1] IS NULL AND loses_zone AND current_setting('Calendar') <> 'gregorian' THEN concat(
            'Column ''', name, ''' is ', type, ', and cannot be compared with a TIMESTAMPTZ under Calendar = ''',
            current_setting('Calendar'), '''. RESET Calendar, or cast the value to the column''s type.'
        )
        WHEN cut[1] IS NULL THEN concat(
            'The stored macros cannot compare the ', type, ' column ''', name, ''' with the ', value_type, ' value ''',
            item[:80], '''. Write a ', replace(type, 'ENUM', 'VARCHAR'), ' value, or cast it to one.'
        )
        WHEN NOT is_complete AND (is_ordering OR contains(folding, 'no')) THEN concat(
            'Column ''', name, ''' has more labels than the model lists, so ',
            CASE
                WHEN is_ordering THEN 'a range cannot be answered. Use = or IN'
                ELSE 'the stored macros cannot apply its collation. Use duckcube.register'
            END,
            ', or raise the budget.'
        )
        WHEN is_ordering AND (contains(folding, 'locale') OR (type = 'ENUM' AND value_type = 'ENUM')) THEN
            concat('The model does not know the order of the labels of ''', name, '''. List the labels with IN.')
    END
    FROM (SELECT *, operator IN ('gt', 'gte', 'lt', 'lte') AS is_ordering FROM literal_cuts) JOIN needed USING (col)
    UNION ALL
    SELECT 7, concat(
        'Column ''', name, ''' has values that the stored macros cannot read, such as integers beyond 1e38. ',
        'Ask through duckcube.register or `duckcube shell`.'
    )
    FROM (
        SELECT col, key FROM bin_ends WHERE text IS NOT NULL
        UNION ALL SELECT col, key FROM outlier_values WHERE text IS NOT NULL
    ) JOIN needed USING (col) JOIN (SELECT col FROM cut_columns) USING (col)
    WHERE family <> 'text' AND (key IS NULL OR key NOT BETWEEN -duckcube_sql_widest_key() AND duckcube_sql_widest_key())
)
