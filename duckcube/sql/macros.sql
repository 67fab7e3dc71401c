-- The functions that users call. Python can register only scalar UDFs, and those must never query,
-- so defaults, named arguments, table results and all reading of tables happen here.

-- A UDF's value, or its refusal as a plain SQL error: see udf.py.
CREATE OR REPLACE TEMP MACRO __duckcube_value(call) AS coalesce(call, error(__duckcube_refusal()));

-- A handle for the decoded model: see models.py. Planning this is most of a warm answer's time, so each
-- operator counts. The NULLs stand in for the columns of a table that is no model, since a real column
-- comes before an alias. The lists would take as long to hash as an answer takes, but an UPDATE of one gives
-- its row another rowid. query_table hides that, so a name that is only plain words is written out instead.
CREATE OR REPLACE TEMP MACRO __duckcube_model(model) AS (
    SELECT __duckcube_open_packed(min(__duckcube_threshold), list(__duckcube_packed))
    FROM (
        SELECT NULL AS kind, kind::VARCHAR AS __duckcube_kind, __duckcube_pack(__duckcube_row) AS __duckcube_packed
        FROM query_table(model) __duckcube_row
    ) RIGHT JOIN (
        SELECT NULL AS part, NULL AS kind, NULL AS id, NULL AS n, NULL AS info, NULL AS format, NULL AS checksum,
            NULL AS "row", __duckcube_look_up(
                model, count(*), count(checksum), sum(hash(part, kind, id, n, info, format, checksum, "row", __duckcube_rowid))
            ) AS __duckcube_threshold
        FROM (
            WITH __duckcube_named AS (FROM query_table(model))
            FROM query('SELECT *, NULL AS rowid, rowid AS __duckcube_rowid FROM ' || CASE
                WHEN ltrim(model::VARCHAR, 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.') = ''
                THEN '"' || replace(model::VARCHAR, '.', '"."') || '"' ELSE '__duckcube_named' END
            )
        )
    ) ON __duckcube_kind >= __duckcube_threshold
);

-- No rows, in the types of the model's `row`.
CREATE OR REPLACE TEMP MACRO __duckcube_stored(model) AS TABLE
SELECT "row" FROM (SELECT *, {"not a model": NULL} AS "row" FROM query_table(model)) LIMIT 0;

CREATE OR REPLACE TEMP MACRO __duckcube_given(model) AS TABLE
SELECT __duckcube_model(model) AS handle, (
    SELECT list_value(*COLUMNS(*)) FROM (
        SELECT typeof(COLUMNS(*)) FROM (SELECT unnest(any_value("row")) FROM __duckcube_stored(model))
    )
) AS stored_types;

-- The caller's settings that change a comparison, for values/scratch.py.
CREATE OR REPLACE TEMP MACRO __duckcube_session() AS concat_ws(
    ',', current_setting('TimeZone'), current_setting('Calendar'), current_setting('integer_division'),
    current_setting('ieee_floating_point_ops'), current_setting('default_collation')
);

-- These raise their refusals as udf.py explains.
CREATE OR REPLACE TEMP MACRO __duckcube_ask(model, aggregate, ranges, measure, argument) AS
coalesce(__duckcube_answer(
    __duckcube_model(model), ranges, typeof(ranges), __duckcube_session(), aggregate, measure, argument
), error(__duckcube_refusal()));

CREATE OR REPLACE TEMP MACRO __duckcube_ask_bounds(model, aggregate, ranges, measure, confidence) AS
coalesce(__duckcube_bounds(
    __duckcube_model(model), ranges, typeof(ranges), __duckcube_session(), aggregate, measure, confidence
), error(__duckcube_refusal()));

CREATE OR REPLACE TEMP MACRO cube_open(model) AS
coalesce(__duckcube_handle(__duckcube_model(model)), error(__duckcube_refusal()));

-- Written out, since even one more macro would be a measurable share of their time.
CREATE OR REPLACE TEMP MACRO cube_count(handle, ranges := NULL) AS
coalesce(__duckcube_opened_count(
    handle, ranges::VARCHAR, typeof(ranges), __duckcube_session()
), error(__duckcube_refusal()));

CREATE OR REPLACE TEMP MACRO cube_sum(handle, ranges := NULL, measure := NULL) AS
coalesce(__duckcube_opened_sum(
    handle, ranges::VARCHAR, typeof(ranges), __duckcube_session(), measure
), error(__duckcube_refusal()));

CREATE OR REPLACE TEMP MACRO cube_avg(handle, ranges := NULL, measure := NULL) AS
coalesce(__duckcube_opened_avg(
    handle, ranges::VARCHAR, typeof(ranges), __duckcube_session(), measure
), error(__duckcube_refusal()));

CREATE OR REPLACE TEMP MACRO approx_count(model, ranges := NULL) AS
__duckcube_ask(model, 'count', ranges, NULL, NULL);

CREATE OR REPLACE TEMP MACRO approx_sum(model, ranges := NULL, measure := NULL) AS
__duckcube_ask(model, 'sum', ranges, measure, NULL);

CREATE OR REPLACE TEMP MACRO approx_avg(model, ranges := NULL, measure := NULL) AS
__duckcube_ask(model, 'avg', ranges, measure, NULL);

-- register.py adds one like approx_sum for each other statistic that an aggregate lists.
CREATE OR REPLACE TEMP MACRO approx_percentile(model, ranges := NULL, measure := NULL, fraction := NULL) AS
__duckcube_ask(model, 'percentile', ranges, measure, fraction);

CREATE OR REPLACE TEMP MACRO approx_percentiles(model, ranges := NULL, measure := NULL, fractions := NULL) AS
coalesce(__duckcube_percentiles(
    __duckcube_model(model), ranges, typeof(ranges), __duckcube_session(), measure, fractions
), error(__duckcube_refusal()));

CREATE OR REPLACE TEMP MACRO approx_count_bounds(model, ranges := NULL, confidence := 0.95) AS
__duckcube_ask_bounds(model, 'count', ranges, NULL, confidence);

CREATE OR REPLACE TEMP MACRO approx_sum_bounds(model, ranges := NULL, measure := NULL, confidence := 0.95) AS
__duckcube_ask_bounds(model, 'sum', ranges, measure, confidence);

CREATE OR REPLACE TEMP MACRO approx_avg_bounds(model, ranges := NULL, measure := NULL, confidence := 0.95) AS
__duckcube_ask_bounds(model, 'avg', ranges, measure, confidence);

CREATE OR REPLACE TEMP MACRO approx_crosstab(
    model, groups, ranges := NULL, measures := [], bounds := false, min_count := 0.5
) AS TABLE
WITH __duckcube_cells AS (
    SELECT unnest(__duckcube_value(__duckcube_crosstab(
        __duckcube_model(model), groups, ranges, typeof(ranges), __duckcube_session(),
        measures, bounds, min_count
    ))) AS __duckcube_cell
), __duckcube_typed AS (SELECT unnest("row") FROM __duckcube_stored(model))
FROM query(__duckcube_value(__duckcube_crosstab_sql(groups, measures, bounds)));

-- Where a table's name is looked for, if it has no schema.
CREATE OR REPLACE TEMP MACRO __duckcube_home() AS [current_database(), current_schema()];

-- The settings that change what ordinary SQL means.
CREATE OR REPLACE TEMP MACRO __duckcube_query_session() AS concat_ws(
    ',', __duckcube_session(), current_setting('default_order'), current_setting('default_null_order'),
    current_setting('regex_match_operator_semantics')
);

-- Which statement this is, where register.py can tell its connection from all others: see streaks.py.
CREATE OR REPLACE TEMP MACRO __duckcube_moment() AS NULL;

CREATE OR REPLACE TEMP MACRO approx_query(
    query, models, fallback := NULL, max_error := 0.05, bounds := false, stale := false
) AS TABLE
FROM query(__duckcube_query_sql(
    false, query, models, fallback, max_error, bounds, stale,
    __duckcube_query_session(), __duckcube_home(), __duckcube_moment()
));

CREATE OR REPLACE TEMP MACRO cube_explain(
    query, models, max_error := 0.05, fallback := NULL, bounds := false, stale := false
) AS TABLE
FROM query(__duckcube_query_sql(
    true, query, models, fallback, max_error, bounds, stale,
    __duckcube_query_session(), __duckcube_home(), __duckcube_moment()
));

CREATE OR REPLACE TEMP MACRO cube_fit(
    source, cols := NULL, budget := NULL, measure := NULL, categorical := [], weights := NULL,
    outliers := NULL, method := 'histogram', covariance := NULL, algorithm := 'em', clusters := NULL,
    tile_points := NULL, tile_accuracy := NULL, tile_percentage := NULL, part := NULL, seed := 0,
    totals := NULL, derive := NULL, queries := NULL, part_by := NULL
) AS TABLE
WITH __duckcube_given AS (SELECT NULL AS handle, NULL AS stored_types)
FROM query(__duckcube_value(__duckcube_fit_sql(source, cols, derive, queries, part_by, {
    'budget': budget, 'measure': measure, 'categorical': categorical, 'weights': weights,
    'outliers': outliers, 'method': method, 'covariance': covariance, 'algorithm': algorithm,
    'clusters': clusters, 'tile_points': tile_points, 'tile_accuracy': tile_accuracy,
    'tile_percentage': tile_percentage, 'part': part, 'seed': seed, 'totals': totals
}, __duckcube_query_session(), __duckcube_home())));

CREATE OR REPLACE TEMP MACRO cube_update(model, new_rows, part := NULL, repeat := false, budget := NULL) AS TABLE
WITH __duckcube_given AS (FROM __duckcube_given(model)), __duckcube_stored AS (FROM __duckcube_stored(model))
FROM query(__duckcube_value(__duckcube_update_sql(model, new_rows, {'part': part, 'repeat': repeat, 'budget': budget})));

CREATE OR REPLACE TEMP MACRO cube_refresh(model, source) AS TABLE
WITH __duckcube_given AS (FROM __duckcube_given(model)), __duckcube_stored AS (FROM __duckcube_stored(model)),
    __duckcube_model_table AS (FROM query_table(model))
FROM query(__duckcube_value(__duckcube_refresh_sql(model, source, __duckcube_query_session())));

CREATE OR REPLACE TEMP MACRO cube_check(model, source) AS TABLE
WITH __duckcube_given AS (FROM __duckcube_given(model))
FROM query(__duckcube_value(__duckcube_check_sql(model, source)));

CREATE OR REPLACE TEMP MACRO cube_audit(model, source, queries := []) AS TABLE
WITH __duckcube_given AS (FROM __duckcube_given(model))
FROM query(__duckcube_value(__duckcube_audit_sql(model, source, queries, __duckcube_query_session(), __duckcube_home())));

CREATE OR REPLACE TEMP MACRO cube_info(model) AS TABLE
SELECT unnest(found) FROM (SELECT unnest(__duckcube_value(__duckcube_info(__duckcube_model(model)))) AS found);

CREATE OR REPLACE TEMP MACRO cube_columns(model) AS TABLE
SELECT unnest(found) FROM (
    SELECT unnest(__duckcube_value(__duckcube_columns(__duckcube_model(model), current_setting('TimeZone')))) AS found
);

CREATE OR REPLACE TEMP MACRO cube_clusters(model) AS TABLE
SELECT unnest(found) FROM (SELECT unnest(__duckcube_value(__duckcube_clusters(__duckcube_model(model)))) AS found);

CREATE OR REPLACE TEMP MACRO cube_totals(model) AS TABLE
SELECT unnest(found) FROM (SELECT unnest(__duckcube_value(__duckcube_totals(__duckcube_model(model)))) AS found);

CREATE OR REPLACE TEMP MACRO cube_queries(model) AS TABLE
SELECT unnest(found) FROM (
    SELECT unnest(__duckcube_value(__duckcube_queries(handle, stored_types, __duckcube_query_session()))) AS found
    FROM __duckcube_given(model)
);

CREATE OR REPLACE TEMP MACRO cube_outliers(model) AS TABLE
SELECT COLUMNS(lambda name: NOT starts_with(name, '__duckcube_')) FROM (SELECT unnest(found) FROM (
    SELECT unnest(CASE WHEN __duckcube_value(__duckcube_is_sound(__duckcube_model(model))) THEN whole END) AS found
    FROM (
        SELECT list("row") AS whole
        FROM (SELECT *, NULL AS kind, {"not a model": NULL} AS "row" FROM query_table(model))
        WHERE kind::VARCHAR = 'outlier'
    )
));
