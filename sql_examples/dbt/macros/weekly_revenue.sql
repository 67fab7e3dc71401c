{# The dashboard's SQL stands once: the fit, the dashboard and the audit all take it from here. #}
{% macro weekly_revenue() %}
    SELECT date_trunc('week', ordered_on) AS week, country, count(*) AS orders, sum(revenue) AS revenue
    FROM orders GROUP BY ALL ORDER BY ALL
{% endmacro %}
