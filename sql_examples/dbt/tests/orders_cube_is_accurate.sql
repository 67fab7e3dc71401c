-- Fails if random queries are typically more than 5% off, or if the model no longer matches its source.
FROM cube_check('{{ ref("orders_cube") }}', '{{ ref("orders") }}')
WHERE median_error > 0.05 OR source_changed
