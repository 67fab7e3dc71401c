-- One part per month. A run fits the newest month that the table holds again, since it may have been
-- incomplete, and every later one. dbt replaces parts by name in one transaction, so a retry is safe.
{{ config(materialized='incremental', incremental_strategy='delete+insert', unique_key='part') }}

{% set months_to_fit %}
    SELECT DISTINCT strftime(ordered_on, '%Y-%m') AS month FROM {{ ref('orders') }}
    {% if is_incremental() %} WHERE month >= (SELECT coalesce(max(part), '') FROM {{ this }}) {% endif %}
    ORDER BY month
{% endset %}

{% set months = run_query(months_to_fit).columns[0].values() if execute else [] %}

{% for month in months %}
(
    WITH one_month AS (FROM {{ ref('orders') }} WHERE strftime(ordered_on, '%Y-%m') = '{{ month }}')
    FROM cube_fit('one_month', part := '{{ month }}', measure := 'revenue', budget := '24KB', outliers := 20)
)
{{ 'UNION ALL' if not loop.last }}
{% else %}
-- No month to fit, so no rows to add.
FROM cube_fit('{{ ref("orders") }}', budget := '24KB') LIMIT 0
{% endfor %}
