-- Fit a model, ask it, and see how far to trust it.
--     duckcube shell < sql_examples/first_steps.sql

-- 30,000 made-up taxi trips. Airport trips are longer, and the fare follows the distance.
CREATE TABLE trips AS
SELECT
    DATE '2024-01-01' + (hash(i, 'day') % 91)::INTEGER AS day,
    ['Manhattan', 'Manhattan', 'Manhattan', 'Brooklyn', 'Airport'][1 + (hash(i, 'zone') % 5)::INTEGER] AS zone,
    round(if(zone = 'Airport', 9, 0.3) - 2.5 * ln((1 + hash(i, 'miles') % 1000) / 1000), 1) AS miles,
    (3 + 2.5 * miles + hash(i, 'traffic') % 500 / 100)::DECIMAL(6, 2) AS fare
FROM range(30000) AS numbers(i);

-- The model is a table. Leave out budget and outliers to get the defaults, which suit larger sources.
CREATE TABLE trips_cube AS FROM cube_fit('trips', measure := 'fare', budget := '24KB', outliers := 20);

FROM cube_info('trips_cube') SELECT rows, clusters, outliers, count_error;
FROM cube_columns('trips_cube');

-- Ranges as a STRUCT, whose fields are ANDed.
SELECT
    approx_count('trips_cube', {miles: [2, 5], zone: 'Manhattan'}) AS approximate,
    (SELECT count(*) FROM trips WHERE miles BETWEEN 2 AND 5 AND zone = 'Manhattan') AS exact;

-- With two arguments, SUM and AVG take the fit's measure.
SELECT
    approx_sum('trips_cube', {day: {gte: '2024-02-01', lt: '2024-03-01'}}) AS approximate,
    (SELECT sum(fare) FROM trips WHERE day >= '2024-02-01' AND day < '2024-03-01') AS exact;

-- Ranges as a string, for OR, NOT and LIKE.
SELECT
    approx_avg('trips_cube', $$fare > 25 OR zone LIKE 'B%'$$, 'miles') AS approximate,
    (SELECT avg(miles) FROM trips WHERE fare > 25 OR zone LIKE 'B%') AS exact;

SELECT
    approx_percentile('trips_cube', {zone: 'Airport'}, 'fare', 0.9) AS approximate,
    (SELECT quantile_cont(fare::DOUBLE, 0.9) FROM trips WHERE zone = 'Airport') AS exact;

-- low to high is a 95% interval. at_least and at_most always hold.
SELECT answer.*, (SELECT count(*) FROM trips WHERE miles BETWEEN 3 AND 8 AND fare > 15) AS exact
FROM (SELECT approx_count_bounds('trips_cube', {miles: [3, 8], fare: {gt: 15}}) AS answer);

-- The error on random queries, beside that of a sample of the same size.
FROM cube_check('trips_cube', 'trips') SELECT aggregate, median_error, sample_median_error, verdict;

-- The model needs no source.
DROP TABLE trips;
FROM approx_crosstab('trips_cube', {zone: true, day: 'month'}, measures := ['fare']);
