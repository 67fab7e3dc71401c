-- Fails if random queries are typically more than 5% off, or if the model no longer matches its source.
WITH orders AS NOT MATERIALIZED (FROM {{ ref('orders') }})
FROM cube_check('{{ ref("orders_cube").render() }}', 'orders')
WHERE median_error > 0.05 OR source_changed
