-- The two questions of TPC-H that read only lineitem, after Q1 and Q6, as ordinary SQL.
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

SET VARIABLE pricing = $$
    SELECT l_returnflag, l_linestatus, count(*) AS lines, avg(l_quantity) AS quantity,
        sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)) AS charge
    FROM lineitem WHERE l_shipdate <= DATE '1998-12-01' - INTERVAL 90 DAY GROUP BY ALL
$$;
SET VARIABLE forecast = $$
    SELECT sum(l_extendedprice * l_discount) AS revenue FROM lineitem
    WHERE year(l_shipdate) = 1994 AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24
$$;

-- The queries choose the columns, the products to derive, and the totals.
CREATE TABLE cube AS FROM cube_fit(
    'lineitem', budget := '48KB', outliers := 20, queries := [getvariable('pricing'), getvariable('forecast')]
);

SELECT l_returnflag, l_linestatus, ours.charge::DOUBLE AS approximate, theirs.charge AS exact
FROM approx_query(getvariable('pricing'), 'cube') AS ours
FULL JOIN query(getvariable('pricing')) AS theirs USING (l_returnflag, l_linestatus)
ORDER BY ALL;

SELECT ours.revenue::DOUBLE AS approximate, revenue_low, revenue_high, theirs.revenue AS exact
FROM approx_query(getvariable('forecast'), 'cube', bounds := true) AS ours, query(getvariable('forecast')) AS theirs;
