-- One part per month. The first run fits them all. Each later one takes in new, late, corrected and deleted rows,
-- and leaves the other months as they are. dbt swaps the finished table in, so a retry is safe.
{{ config(materialized='table') }}
{% set can_refresh = execute and not should_full_refresh() and load_relation(this)
    and run_query("SELECT 1 FROM " ~ this ~ " WHERE kind = 'part' AND contains(info, 'part_by')") | length %}

WITH all_orders AS NOT MATERIALIZED (FROM {{ ref('orders') }})
{% if can_refresh %}
FROM cube_refresh('{{ this }}', 'all_orders')
{% else %}
FROM cube_fit(
    'all_orders', part_by := $$strftime(ordered_on, '%Y-%m')$$, measure := 'revenue', budget := '24KB', outliers := 20
)
{% endif %}
