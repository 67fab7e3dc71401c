-- The model is an ordinary table. Its source is a name, and a CTE gives one to whatever ref() renders.
WITH orders AS NOT MATERIALIZED (FROM {{ ref('orders') }})
FROM cube_fit(
    'orders', ['ordered_on', 'country', 'quantity', 'revenue'], measure := 'revenue',
    queries := [$${{ weekly_revenue() }}$$], budget := '24KB', outliers := 20
)
