-- Stands in for your own fact table: 200 orders a day.
WITH draws AS (
    SELECT
        DATE '2024-01-01' + (i // 200)::INTEGER AS ordered_on,
        hash(i, 'country') % 100 AS place,
        1 + (hash(i, 'quantity') % 6)::INTEGER AS quantity,
        (1 + hash(i, 'price') % 1000) / 1000 AS luck
    FROM range(200 * 31 * {{ var('months') }}) AS numbers(i)
)
SELECT
    ordered_on,
    CASE WHEN place < 55 THEN 'UK' WHEN place < 85 THEN 'Germany' ELSE 'Norway' END AS country,
    quantity,
    (quantity * (5 - ln(luck) * CASE WHEN place < 85 THEN 10 ELSE 25 END))::DECIMAL(9, 2) AS revenue
FROM draws
WHERE ordered_on < DATE '2024-01-01' + INTERVAL {{ var('months') }} MONTH
