-- The queries of a dashboard in which brushing one chart filters the others.
--     duckcube shell < sql_examples/crossfilter.sql

-- 30,000 made-up flights. Delays build up through the day.
CREATE TABLE flights AS
SELECT
    ['EWR', 'JFK', 'LGA'][1 + (hash(i, 'origin') % 3)::INTEGER] AS origin,
    5 + (hash(i, 'hour') % 18)::INTEGER AS hour,
    200 + (hash(i, 'distance') % if(origin = 'LGA', 1200, 2400))::INTEGER AS distance,
    (-10 - 1.5 * hour * ln((1 + hash(i, 'delay') % 1000) / 1000))::INTEGER AS delay
FROM range(30000) AS numbers(i);

CREATE TABLE cube AS FROM cube_fit('flights', budget := '24KB', outliers := 20);

-- Each chart takes every brush but its own. A NULL end or list is a cleared brush, so one statement
-- serves every state of the dashboard. From an application, pass these as parameters.
SET VARIABLE hours = [16, 20];
SET VARIABLE distances = [1000, NULL];
SET VARIABLE origins = NULL;

-- The headline figures.
SELECT
    approx_count('cube', brushes) AS flights,
    approx_avg('cube', brushes, 'delay') AS mean_delay,
    approx_median('cube', brushes, 'delay') AS median_delay
FROM (
    SELECT {
        hour: getvariable('hours'), distance: getvariable('distances'), origin: {'in': getvariable('origins')}
    } AS brushes
);

-- A bar for each value.
FROM approx_crosstab('cube', ['hour'], {distance: getvariable('distances'), origin: {'in': getvariable('origins')}});

-- A histogram with bins 500 wide, and error bars.
SELECT distance, count.estimate, count.low, count.high
FROM approx_crosstab(
    'cube', {distance: 500}, {hour: getvariable('hours'), origin: {'in': getvariable('origins')}}, bounds := true
);

-- A heat map, with edges of your own.
FROM approx_crosstab(
    'cube', {origin: true, delay: [-10, 0, 15, 60, 600]},
    {hour: getvariable('hours'), distance: getvariable('distances')}
);

-- A click on two airports, and the chart of mean delay by distance beside its exact twin.
SET VARIABLE origins = ['EWR', 'JFK'];

SELECT distance, avg_delay AS approximate, exact
FROM approx_crosstab(
    'cube', {distance: 1000}, {hour: getvariable('hours'), origin: {'in': getvariable('origins')}},
    measures := ['delay']
)
FULL JOIN (
    SELECT distance // 1000 * 1000 AS distance, avg(delay) AS exact
    FROM flights WHERE hour BETWEEN 16 AND 20 AND origin IN ('EWR', 'JFK') GROUP BY 1
) USING (distance)
ORDER BY distance;

-- Every position of a sliding brush in one batch, so that dragging it needs no further query.
SELECT
    start,
    approx_count('cube', {hour: [start, start + 4], delay: {gt: 15}}) AS approximate,
    (SELECT count(*) FROM flights WHERE hour BETWEEN start AND start + 4 AND delay > 15) AS exact
FROM range(5, 19) AS positions(start)
ORDER BY start;
