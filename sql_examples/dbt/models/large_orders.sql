-- How many orders reach each size, with a 95% interval and bounds that always hold.
WITH answers AS (
    SELECT
        threshold,
        approx_count_bounds('{{ ref("orders_cube").render() }}', {revenue: {gte: threshold}}) AS orders
    FROM (VALUES (50), (100), (200)) AS sizes(threshold)
)
SELECT threshold, orders.* FROM answers
