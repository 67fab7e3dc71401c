SELECT ordered_on AS week, country, count AS orders, sum_revenue AS revenue
FROM approx_crosstab('{{ ref("orders_cube") }}', {ordered_on: 'week', country: true}, measures := ['revenue'])
ORDER BY week, country
