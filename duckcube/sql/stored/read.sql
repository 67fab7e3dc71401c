-- The model's parts, columns and measure, and what is wrong with them. Compare storage.py.

-- These macros answer from the density alone, so they pass over the rows of totals and of queries.
packed AS MATERIALIZED (
    SELECT *, row_number() OVER () AS row_id FROM duckcube_sql_table
    WHERE coalesce(kind, '') NOT IN ('total', 'axis', 'measure', 'query', 'lookup')
),

-- A number's octal digits come lowest first, with 8 added to all but the last.
unpacked AS (
    SELECT row_id,
        list(number ORDER BY ordinal ASC) FILTER (is_width) AS widths,
        list(number ORDER BY ordinal ASC) FILTER (NOT is_width) AS counts_256
    FROM (
        SELECT row_id, is_width, ordinal, sum((digit & 7) << (3 * least(place - 1 - ordinal, 16)))::BIGINT AS number
        FROM (
            SELECT *, coalesce(max(place) FILTER (digit < 8) OVER earlier, 0) AS ordinal
            FROM (
                SELECT row_id, is_width, unnest(digits) AS digit, generate_subscripts(digits, 1) AS place
                FROM (SELECT row_id, unnest([true, false]) AS is_width, unnest([widths, counts_256]) AS digits FROM packed)
            )
            WINDOW earlier AS (PARTITION BY row_id, is_width ORDER BY place ASC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
        ) GROUP BY row_id, is_width, ordinal
    ) GROUP BY row_id
),

stored AS MATERIALIZED (
    SELECT packed.* EXCLUDE (widths, counts_256), coalesce(unpacked.widths, []) AS widths, unpacked.counts_256
    FROM packed LEFT JOIN unpacked USING (row_id)
),

declared AS (
    SELECT part, id AS col, info ->> 'type' AS type, coalesce(info ->> 'name', '') AS name,
        (info ->> 'categorical') IS NOT NULL AS categorical,
        -- A collation that only some parts give, or give in full, applies to all.
        coalesce(arg_max(info ->> 'collation', len(info ->> 'collation')) OVER (PARTITION BY id), '') AS fullest,
        CASE
            WHEN (info ->> 'collation') <> regexp_replace(fullest, '^(locale|nfc)\.', '') THEN info ->> 'collation'
            ELSE fullest
        END AS own_collation,
        coalesce((info ->> 'nulls')::BIGINT, 0) AS null_rows, coalesce((info ->> 'unlisted')::BIGINT, 0) AS unlisted,
        coalesce((info ->> 'grid')::BIGINT, 0) AS grid, sums[1] AS marginal_total, widths, steps, texts, middles,
        counts_256, counts_16, counts_1
    FROM stored WHERE kind = 'column'
),

parts AS (
    SELECT part,
        count(*) FILTER (kind = 'part') AS heads, any_value(info) FILTER (kind = 'part') AS head,
        max(format) AS version,
        count(*) FILTER (kind = 'subcluster') AS subclusters, count(*) FILTER (kind = 'outlier') AS outliers,
        coalesce(sum(n) FILTER (kind = 'cluster'), 0)::BIGINT AS clustered_rows, coalesce(sum(n), 0) AS all_rows,
        coalesce(sum(duckcube_sql_count_at(1)) FILTER (kind = 'subcluster'), 0) AS subcluster_rows,
        -- A subcluster has a width of 0 for each column, and an outlier a field.
        min(CASE kind
            WHEN 'subcluster' THEN duckcube_sql_zeros(widths)
            WHEN 'outlier' THEN cardinality(whole)::BIGINT
        END) AS columns_used
    FROM stored GROUP BY part
),

layouts AS (
    SELECT part, count(*) AS width, count(DISTINCT col) = width AND max(col) = width - 1 AS is_numbered,
        list_sort(list((col, name, type, categorical, own_collation))) AS layout,
        list_distinct(list(
            coalesce(list_sum(counts_256) * 256 + list_sum(counts_16) * 16 + list_sum(counts_1), 0) + null_rows
        )) AS binned_rows
    FROM declared GROUP BY part
),

damage AS (
    SELECT CASE
        WHEN max(version) > $format AND count(*) FILTER (heads > 0) > 0 THEN concat(
            'The model has format ', max(version), ', and these macros read up to format $format. ',
            'Upgrade duckcube, and install them again.'
        )
        WHEN count(*) = 0 THEN 'The model table has no rows. Fill it from cube_fit.'
        WHEN max(heads) = 0 OR NOT bool_and(list_has_all(names, $fields)) THEN
            'This table is not a duckcube model, or is one with columns or its ''part'' row missing. '
            || 'Name a table that was made with CREATE TABLE ... AS FROM cube_fit(...).'
        WHEN max(heads) > 1 THEN concat(
            'The model holds part ''', arg_max(part, heads), ''' twice, or rows of it are doubled, so rows would ',
            'count twice. DELETE that part and insert it once, or give each fit its own part := name.'
        )
        WHEN NOT bool_and(is_whole) THEN concat(
            'Part ''', arg_min(part, is_whole), ''' of the model is damaged: rows are missing, doubled or edited. ',
            'Restore the table from a copy, or fit it again.'
        )
        WHEN count(DISTINCT layout) > 1 THEN concat(
            'Parts ''', arg_min(part, layout), ''' and ''', arg_max(part, layout), ''' of the model disagree on ',
            'their columns. Fit every part with the same columns and types, or DELETE one of them.'
        )
        WHEN bool_or(clustered_rows > 0 AND (head ->> '$.settings.method') = 'gaussian') THEN
            'The stored macros cannot answer from a model with method := ''gaussian''. '
            || 'Ask through duckcube.register or `duckcube shell`, or fit with the default method.'
    END AS refusal
    FROM (
        SELECT *, coalesce(
            heads = 1 AND version BETWEEN 1 AND $format AND is_numbered AND coalesce(columns_used, width) = width
            AND subclusters = coalesce((head ->> 'subclusters')::BIGINT, 0)
            AND outliers = coalesce((head ->> 'outliers')::BIGINT, 0)
            AND all_rows = coalesce((head ->> 'rows')::BIGINT, 0)
            AND subcluster_rows = clustered_rows AND binned_rows = [clustered_rows], false
        ) AS is_whole
        FROM parts LEFT JOIN layouts USING (part), duckcube_sql_fields
    )
),

-- Empty for a damaged model, so that no later step stumbles over it.
schema_columns AS (
    SELECT col, name, type, categorical, max(unlisted) = 0 AS is_complete,
        CASE
            WHEN own_collation <> '' OR type NOT IN ('VARCHAR', 'ENUM') THEN own_collation
            WHEN lower(current_setting('default_collation')) IN ('', 'binary', 'c', 'posix') THEN ''
            WHEN lower(current_setting('default_collation')) IN ('nocase', 'noaccent', 'nocase.noaccent')
                THEN lower(current_setting('default_collation'))
            ELSE 'unknown'
        END AS folding,
        duckcube_sql_family(type) AS family, categorical OR family = 'text' AS is_label,
        NOT categorical AND family IN ('exact', 'float') AS is_numeric,
        coalesce(TRY_CAST(regexp_extract(type, ',(\d+)', 1) AS INTEGER), 0) AS scale,
        concat('1e', scale)::DOUBLE AS unit,
        CASE WHEN type = 'DATE' THEN 86400000000000 WHEN ends_with(type, '_NS') THEN 1 ELSE 1000 END AS nanos_per_key,
        -- The greatest key of the type, or of the signed type of its width.
        CASE
            WHEN starts_with(type, 'DECIMAL') THEN repeat('9', regexp_extract(type, '\d+')::INTEGER)::HUGEINT
            WHEN type IN ('TINYINT', 'UTINYINT') THEN 127
            WHEN type IN ('SMALLINT', 'USMALLINT') THEN 32767
            WHEN type IN ('INTEGER', 'UINTEGER', 'DATE') THEN 2147483647
            WHEN type IN ('BIGINT', 'UBIGINT') OR family = 'moment' THEN 9223372036854775807
            ELSE duckcube_sql_widest_key()
        END AS signed_limit
    FROM declared, damage WHERE refusal IS NULL
    GROUP BY col, name, type, categorical, own_collation
),

-- No row for a count. Otherwise one, whose `col` is NULL if no column fits.
measured AS (
    SELECT wanted, col, is_numeric, family
    FROM (
        SELECT coalesce(
            duckcube_sql_measure,
            (SELECT min(named) FROM (SELECT head ->> '$.settings.measure' AS named FROM parts)
                HAVING count(DISTINCT named) = 1),
            (SELECT min(name) FROM schema_columns WHERE is_numeric HAVING count(*) = 1)
        ) AS wanted
        FROM duckcube_sql_form WHERE $question <> 'count'
    ) LEFT JOIN schema_columns ON lower(name) = lower(wanted)
    ORDER BY duckcube_sql_name_distance(name, wanted) ASC, col ASC LIMIT 1
),

-- The columns worth decoding: the measure, and any whose name occurs in the type of the ranges.
needed AS (
    SELECT c.*, m.col IS NOT NULL AS is_measure
    FROM schema_columns c LEFT JOIN measured m ON m.col = c.col AND m.is_numeric, duckcube_sql_form
    WHERE m.col IS NOT NULL
        OR contains(lower(replace(duckcube_sql_type, '"', '')), lower(replace(c.name, '"', '')) || ' ')
)
