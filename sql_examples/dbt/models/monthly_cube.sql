-- One part per month. A run fits the newest month that the table holds again, since it may have been
-- incomplete, and every later one. dbt replaces parts by name in one transaction, so a retry is safe.
{{ config(materialized='incremental', incremental_strategy='delete+insert', unique_key='part') }}

WITH recent AS NOT MATERIALIZED (
    FROM {{ ref('orders') }}
    {% if is_incremental() %}
    WHERE strftime(ordered_on, '%Y-%m') >= (SELECT coalesce(max(part), '') FROM {{ this }})
    {% endif %}
)
FROM cube_fit(
    'recent', part_by := $$strftime(ordered_on, '%Y-%m')$$, measure := 'revenue', budget := '24KB', outliers := 20
)
