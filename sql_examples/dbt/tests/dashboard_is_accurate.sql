-- Fails if the model refuses the dashboard's query, or draws it more than 2% off.
WITH orders AS NOT MATERIALIZED (FROM {{ ref('orders') }})
FROM cube_audit('{{ ref("orders_cube").render() }}', 'orders', queries := [$${{ weekly_revenue() }}$$])
WHERE refused > 0 OR worst_error > 0.02
