-- A count with no ranges is exact, so this catches a missing month and late rows in an old one.
FROM (SELECT approx_count('{{ ref("monthly_cube") }}') AS modelled, count(*) AS actual FROM {{ ref('orders') }})
WHERE modelled <> actual
