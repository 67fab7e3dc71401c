-- TPC-H Q1 and Q6. Both add up products of columns, so those products are columns of the model's source.
--     duckcube shell < sql_examples/tpch.sql

-- 30,000 made-up rows in the shape of lineitem. For the real table, replace this statement with
--     INSTALL tpch; LOAD tpch; CALL dbgen(sf = 1);
-- or with a view over lineitem.parquet, and leave out budget and outliers below.
CREATE TABLE lineitem AS
SELECT
    (1 + hash(i, 'quantity') % 50)::DECIMAL(15, 2) AS l_quantity,
    (l_quantity * (900 + hash(i, 'part') % 120000 / 100))::DECIMAL(15, 2) AS l_extendedprice,
    (hash(i, 'discount') % 11 / 100)::DECIMAL(15, 2) AS l_discount,
    (hash(i, 'tax') % 9 / 100)::DECIMAL(15, 2) AS l_tax,
    DATE '1992-01-02' + (hash(i, 'order') % 2406 + hash(i, 'ship') % 121)::INTEGER AS l_shipdate,
    l_shipdate + (1 + hash(i, 'receipt') % 30)::INTEGER AS l_receiptdate,
    if(l_receiptdate > '1995-06-17', 'N', if(hash(i, 'return') % 2 = 0, 'R', 'A')) AS l_returnflag,
    if(l_shipdate > '1995-06-17', 'O', 'F') AS l_linestatus
FROM range(30000) AS numbers(i);

CREATE VIEW priced AS
SELECT
    l_returnflag, l_linestatus, l_shipdate, l_quantity, l_extendedprice, l_discount,
    l_extendedprice * (1 - l_discount) AS disc_price,
    disc_price * (1 + l_tax) AS charge,
    l_extendedprice * l_discount AS revenue
FROM lineitem;

CREATE TABLE cube AS FROM cube_fit('priced', budget := '32KB', outliers := 20);

-- Q1, the pricing summary report.
CREATE TABLE q1 AS
SELECT
    l_returnflag, l_linestatus,
    sum_l_quantity AS sum_qty, sum_l_extendedprice AS sum_base_price, sum_disc_price, sum_charge,
    avg_l_quantity AS avg_qty, avg_l_extendedprice AS avg_price, avg_l_discount AS avg_disc,
    count AS count_order
FROM approx_crosstab(
    'cube', ['l_returnflag', 'l_linestatus'], {l_shipdate: {lte: DATE '1998-12-01' - INTERVAL 90 DAY}},
    measures := ['l_quantity', 'l_extendedprice', 'disc_price', 'charge', 'l_discount']
);

FROM q1 ORDER BY l_returnflag, l_linestatus;

SELECT l_returnflag, l_linestatus, sum_charge AS approximate, exact
FROM q1 FULL JOIN (
    SELECT l_returnflag, l_linestatus, sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)) AS exact
    FROM lineitem WHERE l_shipdate <= DATE '1998-12-01' - INTERVAL 90 DAY GROUP BY ALL
) USING (l_returnflag, l_linestatus)
ORDER BY l_returnflag, l_linestatus;

-- Q6, the forecast of a change in revenue.
SELECT
    approx_sum('cube', {
        l_shipdate: {gte: DATE '1994-01-01', lt: DATE '1994-01-01' + INTERVAL 1 YEAR},
        l_discount: [0.06 - 0.01, 0.06 + 0.01],
        l_quantity: {lt: 24}
    }, 'revenue') AS approximate,
    (
        SELECT sum(l_extendedprice * l_discount) FROM lineitem
        WHERE l_shipdate >= DATE '1994-01-01' AND l_shipdate < DATE '1994-01-01' + INTERVAL 1 YEAR
            AND l_discount BETWEEN 0.06 - 0.01 AND 0.06 + 0.01 AND l_quantity < 24
    ) AS exact;
