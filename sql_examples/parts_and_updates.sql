-- Three ways to keep up with a growing table: a part per period, one model that takes in batches, or a refresh.
--     duckcube shell < sql_examples/parts_and_updates.sql

-- Three months of made-up requests. The service gets slower as time goes on.
CREATE TABLE requests AS
SELECT
    TIMESTAMP '2024-01-01' + to_minutes(6 * i) AS logged_at,
    ['/', '/', '/search', '/checkout'][1 + (hash(i, 'path') % 4)::INTEGER] AS path,
    (20 + i / 500 - if(path = '/search', 90, 30) * ln((1 + hash(i, 'ms') % 1000) / 1000))::INTEGER AS ms
FROM range(91 * 240) AS numbers(i);

CREATE VIEW january AS FROM requests WHERE month(logged_at) = 1;
CREATE VIEW february AS FROM requests WHERE month(logged_at) = 2;
CREATE VIEW march AS FROM requests WHERE month(logged_at) = 3;

-- 1. Parts. Each has a budget of its own, and answers cover them all.
CREATE TABLE monthly AS FROM cube_fit('january', part := '2024-01', budget := '24KB', outliers := 20);
INSERT INTO monthly FROM cube_fit('february', part := '2024-02', budget := '24KB', outliers := 20);

-- Deleting the part first makes a load safe to run twice.
BEGIN;
DELETE FROM monthly WHERE part = '2024-03';
INSERT INTO monthly FROM cube_fit('march', part := '2024-03', budget := '24KB', outliers := 20);
COMMIT;

FROM cube_info('monthly') SELECT part, rows, clusters;

SELECT
    approx_count('monthly', {path: '/search', ms: {gt: 100}}) AS approximate,
    (SELECT count(*) FROM requests WHERE path = '/search' AND ms > 100) AS exact;

-- Dropping a part forgets its rows.
DELETE FROM monthly WHERE part = '2024-01';

SELECT
    approx_avg('monthly', {path: '/checkout'}, 'ms') AS approximate,
    (SELECT avg(ms) FROM requests WHERE path = '/checkout' AND logged_at >= '2024-02-01') AS exact;

-- 2. Updates. The model stays within its one budget, and the old rows are not read again.
CREATE TABLE running AS FROM cube_fit('january', budget := '24KB', outliers := 20);
CREATE OR REPLACE TABLE running AS FROM cube_update('running', 'february');
CREATE OR REPLACE TABLE running AS FROM cube_update('running', 'march');

FROM cube_info('running') SELECT rows, clusters, budget;

SELECT
    approx_avg('running', {path: '/search', logged_at: {gte: '2024-02-15'}}, 'ms') AS approximate,
    (SELECT avg(ms) FROM requests WHERE path = '/search' AND logged_at >= '2024-02-15') AS exact;

-- 3. A refresh. While the table has all the rows, it finds out by itself what has changed.
CREATE TABLE followed AS FROM cube_fit('requests', part_by := 'month(logged_at)', budget := '24KB', outliers := 20);
UPDATE requests SET ms = ms // 2 WHERE logged_at::DATE = '2024-02-10';
CREATE OR REPLACE TABLE followed AS FROM cube_refresh('followed', 'requests');  -- fits February again

SELECT approx_avg('followed', measure := 'ms') AS approximate, (SELECT avg(ms) FROM requests) AS exact;
