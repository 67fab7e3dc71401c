-- A model's n adds up to its rows, so this catches a missing month and late rows in an old one.
SELECT
    (SELECT coalesce(sum(n), 0) FROM {{ ref('monthly_cube') }}) AS modelled,
    (SELECT count(*) FROM {{ ref('orders') }}) AS actual
WHERE modelled <> actual
