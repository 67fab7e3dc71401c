-- The subclusters' rows and sum in each box. Compare mixture/density.py.

cut_count AS (SELECT count(*) AS cuts FROM cut_columns),

-- Cells that count alike: a whole stretch of them between two edges needs just those two.
-- In a sum the measure's rows count as their values, so each of its cells stands alone.
stretches AS (
    SELECT box, part, col, min(cell) AS from_edge, max(cell) + 1 AS to_edge,
        any_value(row_weight) AS row_weight, any_value(sum_weight) AS sum_weight
    FROM (
        SELECT box, part, col, cell, cut_rows / greatest(cell_rows, 1) AS row_weight,
            CASE WHEN is_measure THEN cut_total / greatest(cell_rows, 1) ELSE row_weight END AS sum_weight,
            cell - row_number() OVER (PARTITION BY box, part, col, row_weight, sum_weight ORDER BY cell ASC) AS island
        FROM cell_cuts JOIN cells USING (part, col, cell) JOIN needed USING (col), cut_count
        WHERE cuts > 1 AND cut_rows <> 0
    ) AS weighed
    GROUP BY box, part, col, weighed.row_weight, weighed.sum_weight, island
),

edges AS (
    SELECT part, col, edge, coalesce(rows_through, 0) AS marginal_before
    FROM (SELECT DISTINCT part, col, unnest([from_edge, to_edge]) AS edge FROM stretches)
    LEFT JOIN (SELECT part, col, cell + 1 AS edge, rows_through FROM cells) USING (part, col, edge)
),

-- Runs.spread: the share of each subcluster's rows to expect before each edge. Inside a run rows follow
-- the marginal. What then keeps the subclusters from adding up to the marginal is shared in proportion to variance.
spread_in_runs AS (
    SELECT part, col, subcluster, size, edge, marginal_before,
        (marginal_before - marginal_start)::DOUBLE / greatest(marginal_end - marginal_start, 1) AS reach,
        rows_before + run_rows * reach AS expected, run_rows * reach * (1 - reach) AS chance_variance
    FROM runs JOIN edges USING (part, col)
    WHERE greatest(edge, 1) > start_edge AND edge <= end_edge
),
spread AS (
    SELECT part, col, subcluster, edge, (expected + chance_variance * correction) / size AS share_before
    FROM spread_in_runs JOIN (
        SELECT part, col, edge,
            CASE WHEN sum(chance_variance) > 0 THEN (marginal_before - fsum(expected)) / sum(chance_variance) ELSE 0 END AS correction
        FROM spread_in_runs GROUP BY part, col, edge, marginal_before
    ) USING (part, col, edge)
),

-- A subcluster that has no share of a column's cut has no row here.
factors AS (
    SELECT box, s.part, a.subcluster, s.col,
        sum(row_weight * (b.share_before - a.share_before)) AS row_share,
        sum(sum_weight * (b.share_before - a.share_before)) AS sum_share,
        sum(row_weight * (duckcube_sql_rank_sum(b.share_before) - duckcube_sql_rank_sum(a.share_before))) AS row_rank_sum,
        sum(sum_weight * (duckcube_sql_rank_sum(b.share_before) - duckcube_sql_rank_sum(a.share_before))) AS sum_rank_sum
    FROM stretches s
    JOIN spread a ON a.part = s.part AND a.col = s.col AND a.edge = from_edge
    JOIN spread b ON b.subcluster = a.subcluster AND b.col = s.col AND b.edge = to_edge
    WHERE a.share_before <> b.share_before
    GROUP BY box, s.part, a.subcluster, s.col
),

-- Term 0 is the product of the shares. Each correlated pair of constrained columns adds one, with their rank sums.
terms AS (
    SELECT part, term, pair FROM (
        SELECT part, unnest(range(1, len(pairs) + 1)) AS term, unnest(pairs) AS pair
        FROM (SELECT part, TRY_CAST(head ->> 'pairs' AS INTEGER[][]) AS pairs FROM parts)
    ) JOIN cut_columns i ON i.col = pair[1] JOIN cut_columns j ON j.col = pair[2]
    UNION ALL SELECT part, 0, [] FROM parts
),

integrals AS (
    SELECT box, part, fsum(weight * row_product) AS found_rows, fsum(weight * sum_product) AS found_total
    FROM (
        SELECT box, part, row_product, sum_product,
            duckcube_sql_count_at(1) * CASE WHEN term = 0 THEN 1 ELSE correlations[term] / 8::DOUBLE END AS weight
        FROM (
            SELECT box, subcluster, term, count(*) AS factor_count,
                product(CASE WHEN list_contains(pair, col) THEN row_rank_sum ELSE row_share END) AS row_product,
                product(CASE WHEN list_contains(pair, col) THEN sum_rank_sum ELSE sum_share END) AS sum_product
            FROM factors JOIN terms USING (part) GROUP BY box, subcluster, term
        ) JOIN stored ON row_id = subcluster JOIN cut_count ON factor_count = cuts
    )
    GROUP BY box, part
    -- The marginal alone answers for one column, and the size for none.
    UNION ALL SELECT box, part, fsum(cut_rows), fsum(cut_total)
    FROM cell_cuts, cut_count WHERE cuts = 1 GROUP BY box, part
    UNION ALL SELECT 0, part, clustered_rows, 0 FROM parts, cut_count WHERE cuts = 0
)
