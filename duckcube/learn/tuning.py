"""The empirical constants of a fit: those that change the model, and that no formula gives.

How they were set. Unless its comment says otherwise, each was chosen by hand, while watching the scoreboard's
six tables. `python -m benchmarks.tuning` then halves and doubles one, on flights and retail at 64KB:

- "Flat" means that neither moved the error by more than 6%, where another seed moves it by up to 4%.
- "[a, b]" is the error with it halved, and doubled, over the error as it is.
- One with neither mark was not varied in that way.

Constants that only trade time for memory, guard against rounding, or scale one term of a formula stay where
they are used. So do those that the intervals of stored models depend on, as in model/calibration.py.
"""

from typing import ClassVar


class Tuning:
    """Read where they are used, so that a test or a benchmark can change one."""

    # The sample. A larger one learns and calibrates better, and takes memory and time. Values cap a wide
    # table's.
    sample_rows, sample_values = 1_500_000, 16_000_000

    # Forecasts of bytes in Parquet. Too low, and a part must be coarsened to fit; too high, and knots get
    # bytes that were meant for something else.
    reserve_bytes, reserve_bytes_per_column = 2_200, 330  # that one cluster and a few bins add to nothing
    report_bytes = 450  # for what calibration finds
    batch_bytes = 5.2  # for the mark of each batch that an update records
    bin_bytes, off_lattice_bin_bytes = 5, 16
    label_bytes, label_compression = 6, 0.7  # beside a label's text, and what is left of both in the file
    run_bytes = 1.6  # in a column of so few cells that each may be a run
    statistics_bytes = 17  # for a cluster's SUM and SUMSQ of one column
    knot_bytes, knot_share = 1.7, 0.75  # with the knots' share of a budget: a poor guess costs tries
    unused_share = 0.008  # of a budget: less wastes fewer bytes, and writes more trial files

    # For a subcluster's runs in one column: more gives fewer subclusters, with more knots each. [1.25, 1.23]
    histogram_bytes = 12.5
    # The most of the room that labels' text takes. Rare labels then go unlisted. Flat.
    label_share = 0.3
    # The outliers' share of the room, and that if the user names their number. Exact tails, against fewer
    # subclusters. The first is flat.
    outlier_share, asked_outlier_share = 0.06, 0.4
    # Nor are they more than this share of the rows, since a small table's far rows are few.
    outlier_rows = 0.01
    # Bins of a column that has 7,500 bytes, and how they grow with more. They sharpen the ends of ranges,
    # at the subclusters' cost. The first is flat.
    bins, bins_exponent, most_bins = 220, 0.82, 4_000
    # The share of those bins that a column gets if it has no lattice, since each then costs more; and the
    # rows in which a lattice is looked for: a rare finer step, against time. The first is flat.
    off_lattice_bins, grid_rows = 0.8, 20_000
    # Cells of a column, which grow past 32,000 bytes each. More can place knots better, and take time and
    # memory. Flat.
    cells, most_cells = 200, 255
    # Clusters, over the root of the subclusters, and the most of the room that they take. More route a row
    # sooner, and cost their SUM and SUMSQ. Flat.
    clusters, cluster_share = 0.75, 0.08
    # Subclusters times cells. It caps accuracy at huge budgets, since each takes some 100 bytes while
    # fitting.
    most_counts = 12_000_000

    # How much bins follow distance from the median rather than rows: sums in the tails, against counts.
    # Flat.
    deviation_weight = 0.3
    # Labels with a cell of their own, and cells that the others share: rare labels, against time. The first
    # is flat.
    label_cells, shared_label_cells = 300, 32
    # Mean absolute deviations from the median, within which a row is not worth an outlier's bytes. Flat.
    outlier_distance = 6.0
    # Bytes. A row with a longer label is no outlier, since it could take the room of all the others.
    longest_label = 200

    # Growth learns from this many rows, or so many for each subcluster: steadier splits, against time. Twice
    # the first is flat.
    learning_rows, learning_rows_each = 100_000, 250
    # The least rows that the clusters are grown on, before their subclusters: noise, against time. Flat.
    trunk_rows = 100_000
    # The share of the clusters that a budget holds, past which the last few are not worth a round.
    nearly_full = 0.98
    # The share of clusters that a round splits: fewer rounds, against greedier choices. Flat.
    split_share = 1 / 3
    # Steps of EM in a round, and the rows for each cluster that they look at: fit, against time. Both are
    # flat.
    em_steps, em_rows = 2, 1_500
    # The rows that a cluster needs to be split, or new rows to start one: detail, against noise. Flat.
    fewest_split_rows = 20
    # A cluster's rows that decide its split: noise, against time. Flat if halved; the kernel takes 2,048 at
    # most.
    tiled_rows = 2_000
    # Rows of the marginal's distribution in every cluster, and the share of a code's rows that it lends to
    # each neighbour. More lets rows move between clusters, and blurs them. Both are flat.
    prior_rows, smoothing = 4.0, 0.15
    # Codes of an ordered column: finer clusters, against noisier and slower EM. Flat.
    codes = 48
    # The share of a column's rows in the range that features are made for: narrow queries, against wide
    # ones. [1.09, 0.97]
    typical_range = 0.15
    # What a label's count weighs in a split, where an ordered column's ranges weigh 3. Below the first share
    # of the rows its relative error counts for no more, and below the second for less. All are flat.
    label_weight, rare_split_label, negligible_split_label = 0.6, 0.03, 0.003
    # Rows for the patent's test of normality, which only reports: its power, against time.
    normality_rows = 100_000
    # Features of a column, and of all: what splits can see, against time as their square. The first is
    # flat.
    features_each, most_features = 8, 240

    # Pairs of columns with correlations, which is every pair of 12: dependence, against bytes.
    most_pairs = 66
    # They are estimated on this many rows, or so many for each subcluster: noise, against time. The first
    # is flat.
    correlation_rows, correlation_rows_each = 300_000, 500
    # Of a product of ranks, which ties make small: wild slopes, against weak ones. Flat.
    least_rank_variance = 0.1
    # In the root of a knot's cost. A weaker correlation is stored as 0, which frees bytes for knots. Flat.
    weak_correlation = 0.3
    # Holds tuned correlations near their own, which serve three columns and more, at the cost of two. More
    # steps come closer to the solution, and take time. Both are flat.
    ridge, ridge_steps = 0.5, 5
    # Directions among a column's cells in which counts are matched: detail, against time. The first is
    # flat.
    directions, label_directions = 32, 128
    # The share of correlations that are rounded after each solve. More turns make up for more of the
    # rounding.
    rounded_in_turn = (0.4, 0.75, 1.0)

    # What knots are priced by, beside one label's count: ranges, whose two ends each meet a fifth of the
    # rows, and sums. Both are flat.
    range_weight, sum_weight = 50.0, 30.0
    # Shares of the rows. A rarer label's relative error counts for no more, and then for less. Both are
    # flat.
    rare_label, negligible_label = 0.01, 0.002

    # Updates. These were varied on six updates in order of time.
    # What a model without a budget keeps for all but its named totals, and grows to keep: other answers,
    # against size. Half the usual budget is a judgement.
    unnamed_bytes = 128_000
    # Times a fresh fit's clusters and cells: fewer merges, which blur, against fewer bytes for knots.
    slack = 1.15
    # Steps of EM on the new rows: fit, against time. Two take up to 14% off the error, and four no more.
    update_em_steps = 2
    # The new rows, over the old, at which subclusters are split for them. That takes up to 8% off the error
    # of monthly updates, and would add nearly half to the time of a small one.
    splitting_share = 0.02
    # What a difference within one column counts for when subclusters are merged, against one in two columns.
    # It costs only knots. Against 1, this takes up to 4% off the error, and 0.01 no more.
    lone_difference = 0.05
    # Times its fitted rows at which a model gives up exact counts at its knots, so that they may move. That
    # takes up to 15% off the error, and widens guaranteed bounds. Set so that a few updates keep them.
    outgrown = 2.0
    # New rows start subclusters if their misfit passes the first times that of chance, plus the second
    # times a usual subcluster's. Less follows drift sooner, and merges more. Both are flat.
    beyond_chance, tolerated_misfit = 1.5, 0.7
    # The share of a column's extent that makes a gap worth a cell edge. More spares cells, and less
    # keeps nearer groups of rows apart. Set on generated rows. Flat.
    wide_gap = 0.1
    # Values outside every old bin get this many times their rows' share of the bins and cells, and at least
    # so many bins. Old ones merge to make room. Flat, and [0.93, 0.99].
    fresh_share, fewest_fresh_bins = 2.0, 8
    # A label or a bin surges if a batch brings it so many rows, plus this many times what was to be expected.
    # Less catches a slower rise, and gives up exact counts for noise. Set so that chance seldom passes them.
    fewest_surging_rows, surge = 8, 2.0
    # The times that joining two bins costs more if it misplaces a usual bin's rows. More keeps frequent
    # values apart, and leaves other bins wider. The error of one column's ranges is flat from 10 to 160, and
    # up to three times as large at 0.
    misplacing = 40.0
    # The share of the labels' bytes, or of the bins, for values that surge but are still rare. More follows
    # more of them, and coarsens the rest. Set on generated rows.
    hopeful_share = 1 / 8

    # Totals. These were set on the charts of four real tables, against what they cost random ranges, whose
    # error grows nearly in step with the bytes that the density loses.
    # The most of the room that automatic ones take, alone and with named ones.
    totals_share, named_totals_share = 0.45, 0.8
    # At these rooms, the share of all charts that they must mend for each share of the room. A small model's
    # density has less to spare, and its totals are too coarse to mend much.
    least_chart_gain = (60_000, 240_000), (1.2, 0.28)
    # How often charts have no label, one and two: without a time, and with one. Then each unit of time, and
    # extremes by label and by day. They are judgements of what dashboards ask. The last is about their sum.
    question_weights = ((0.0, 1.0), (1.0, 2.0), (1.0, 1.0))
    unit_weights: ClassVar = {"minute": 0.02, "hour": 0.05, "day": 1.0, "week": 0.4, "month": 0.3}
    extremes_weight, daily_extremes_weight, chart_weight = 2.2, 0.1, 9.6
    # How many times likelier the default measure is to be charted than another.
    default_measure_weight = 4.0
    # A chart's worth with exact counts alone, the same if it pairs labels, and with rounded sums too. Then
    # that with coarser buckets than it wants.
    counts_worth, pair_counts_worth, rounded_worth = 0.15, 0.8, 0.95
    coarser_worth: ClassVar = {"week+month": 0.35, "week": 0.35, "month": 0.1}
    # The mean relative error of rounded sums: over a rollup, and at most along one line of it. Half the error
    # costs a bit for each sum.
    rounding, line_rounding = 0.01, 0.015
    # The largest step: in a typical value, in the spread of all groups, and in that of one line's.
    largest_step, spread_rounding, line_spread_rounding = 0.25, 0.5, 2.0
    # Sums stay exact unless rounding leaves less than this share of their bytes.
    rounded_bytes = 0.8
    # How many of a column's commonest labels a rollup may list, and the share of rows that they must hold.
    listed_labels, least_listed_share = (12, 24, 48, 96, 192, 384, 768), 0.2
    # The rows of an unlisted label, over those of the rarest listed one, as for the flights' destinations.
    unlisted_rows = 0.25
    # The columns that automatic totals consider. More find more, and each takes time in every fit.
    totalled_labels, paired_labels, totalled_times, totalled_measures = 8, 4, 2, 12
    # The most hours or minutes in a chart, and the days up to which charts by label show hours.
    most_clock_buckets, brief_days = 2_500, 7
    # The most of a given budget's room for those that queries ask for, and the rows on which they are
    # planned. More answers more queries exactly, and leaves the density less. Set on three dashboards.
    candidate_share, candidate_rows = 0.9, 200_000
    # Without a budget, totals are kept while they have fewer groups than this share of the rows, or than the
    # number. A group is read about twice as fast as DuckDB reads a row, and so few take a millisecond.
    quick_share, quick_groups = 0.5, 100_000
    # The most groups that list values, where a sketch or a histogram would serve too: exact answers, against
    # bytes and time. Then the most labels on an axis, each of which costs a microsecond of every answer.
    most_listed_groups, most_listed_labels = 500_000, 100_000
    # A forecast of groups from the sample may be so many times too low. More counts more stand-ins in vain.
    groups_margin = 4
    # Top lists. A key with fewer values has none. A value is heavy if in some week or other group of the
    # sample it is within so many times the list's length, or that of a usual one; up to so many values. More
    # proves the lists of shorter ranges, and costs bytes. Set on a grocer's products and on generated pages.
    many_values, heavy_margin, usual_list, most_heavy_values = 1_000, 4, 20, 2_000
    heavy_groups = 300_000  # that those may have, with each day: the same, against an answer's time
    # The classes of the other values, times the groups that have a cap: lower caps, against a fit's memory.
    hash_classes = 1_000_000
    # The registers of a rollup's sketches: accuracy, against memory. They have all their bits for 1,000 days.
    most_registers = 2**24
    # A candidate's worth with rounded sums, which is a judgement: its answer is then close, and not exact.
    candidate_rounded_worth = 0.8
    # The rows on which they are planned: truer forecasts, against time.
    totals_rows = 50_000
    # Groups that are counted for each byte of room, and at most: rollups that are given up, against memory.
    # Then the groups up to which two rollups are counted as one, which saves a pass over the rows.
    groups_per_byte, most_groups, merged_groups = 8, 2_000_000, 100_000
    # Forecasts of their bytes, fitted to written files: for a row of the table, a line, a label that a
    # marginal lists too, and a bucket that breaks the pattern. Then the bits of a number beside its own.
    total_row_bytes, line_bytes, listed_label_bytes, odd_bucket_bytes, length_bits = 14, 1.6, 1.0, 1.0, 2.2

    # Totals that only show structural zeros take at most this much room: invented groups, against knots.
    # They are for two labels with the second share of their combinations empty, and for a number whose ranges
    # by label lie apart by the third. Fewer rows than the last prove neither. Set on monthly parts of the
    # flights, where 0.12 and 0.15 for the first two left 4% of the groups invented, and these 1.5%.
    zeros_share, least_empty_share, least_apart_share, expected_rows = 0.15, 0.05, 0.5, 5

    # Calibration, judged by the coverage and width of charts and of random ranges on eight tables.
    # The columns in each random topic; then the topics on the most closely tied pairs, and on one ordered
    # column each. More give steadier intervals, and are most of a small fit's time.
    topic_widths, tied_topics, lone_topics = (1, 2, 2, 3, 2, 3, 2, 4, 3, 2, 3, 2, 4, 2) * 4, 5, 10
    # How many times likelier a label or a time is to be in a topic than a number is, as on a dashboard.
    charted = 2.0
    # A family's queries, the rows that they are drawn around, and the values of a column that their ranges
    # and its lower tails may end on. More are more varied, and share fewer comparisons.
    family_queries, pool_rows, rungs, tail_rungs = 8, 20_000, 40, 6
    # The shares of a column's rows that their ranges take. Charts stand for narrower ones.
    narrowest, widest = 0.04, 0.7
    # A topic's charts, a chart's cells, and the values or labels of a column that they are taken from.
    topic_charts, chart_cells, most_pieces = 2, 32, 400
    # The share of a cell's pieces that come from one row: large cells, against empty ones.
    clicked_share = 0.7
    # The rows and share that an ordinary query matches, for the errors that cube_info gives.
    ordinary_rows, ordinary_share = 20, 0.0005
    # To take quantiles of, before falling back on queries of all kinds: fit to the kind, against noise.
    fewest_queries = 50
    # Coverage, against width: standard errors added to each confidence, since the queries are a sample too;
    # and the share of the usual quantiles that a kind's never fall below.
    caution, least_quantile = 1.7, 0.3
    # How much wider than its replica's a far larger part's intervals are, since some of what is chance in the
    # replica does not average out. Coverage, against width: set on five tables of 2M to 12M rows.
    replica_margin = 0.3
    # A replica's most knots for each row, which 1MB about reaches. More would learn its rows by heart, and
    # fewer overstate the errors of a large budget.
    replica_knots = 0.5
    # A refresh fits a part again once more than this share of its rows came by updates. Error, against the
    # time of those fits: a judgement, whose outcome benchmarks/updating.py measures.
    most_stale = 0.2
    # An update measures its errors if the first share of the rows came by updates, and the second by itself.
    # Before that the fit's own say more, and a smaller batch shows too little.
    remeasuring_stale, remeasuring_share = 0.4, 0.05
    # The error after n like updates is one's times n to this power: 0.5 if they err by chance, 1 if alike.
    # Coverage, against width: set on six tables that were updated monthly.
    error_growth = 0.8
    # Holds weights near the usual ones, and more so for a column in fewer topics: noise, against fit.
    weight_ridge, few_topics = 1.0, 7

    # The tile test. A Gaussian of ten tiles has too many inaccurate ones by chance once in fourteen times, so
    # a failure must also be as unlikely as this. Less finds K better, and passes worse clusters.
    chance_failures = 0.005
    # The rows in which the step between a column's values is found, and the steps in a deviation above which
    # the tests spread values over them. Rounding adds under 2% to such a one, and a narrower is better split.
    step_rows, least_steps = 5_000, 1.5

    # Gaussians. Each of the first five trades likelihood for time, since every row meets every cluster.
    gaussian_rows, most_gaussians = 300_000, 2_000
    recluster_rows, recluster_rows_each = 12_000, 40  # that EM looks at: the larger of the two
    scores_per_round, most_gaussian_steps = 2e7, 100  # which limit the steps of EM in a round
    scores_to_settle, extended_steps = 2e8, 3  # and those at the end of a fit, and in an update
    scores_in_slow_rounds = 1e9  # after which growth that has nearly stalled gives up
    # What is left of growth's patience when a fixed K stops waiting for the clusters that fail. Less places
    # the clusters better, and may run out before K is reached.
    hurried_patience = 0.8
    # The gain in log likelihood for each row at which a round's EM stops. More is quicker, but an unfinished
    # fit fails the tests, and growth then finds too many.
    round_tolerance = 2e-4
    # These three lines were set on 16 tables of 8 overlapping Gaussians, where they halve the time of growth.
    # How EM lengthens its steps: more is taken back more often.
    acceleration, longest_stride = 1.5, 8.0
    # EM settles on so many times the rows at each stage, and no more finely than so many rows could tell.
    more_rows, settled_rows = 5, 40_000
    # The share of the examined rows that a round's EM takes, if a step's scores allow. Tests on far more rows
    # than EM saw can fail clusters for its noise alone: with neither this nor the stages, one K grew to 334.
    recluster_share, scores_per_step = 0.3, 2e6
    # A seed's variance, over its parent's. At 1, EM cannot part two Gaussians about one mean, and finds four.
    seed_variance = 0.5
    # The mean share of a row that goes to any but its likeliest cluster, below which EM needs no settling.
    slow_overlap = 0.01
    # Tiles of rows that a round looks at for each cluster, and the fewest clusters that it counts: noise,
    # against time. Twice the first was slower on generated mixtures, and found K no better.
    tiles_each, fewest_tiled_clusters = 10, 4
    # Forecasts for a Gaussian: the most runs in a column, and the bytes of one and of a correlation.
    gaussian_runs, gaussian_run_bytes, correlation_bytes = 25, 1.5, 2.5
    # How far the forecasts for outliers and Gaussians may be over their real bytes. Outliers that do not fit
    # are shed, which takes time, and no others can be had. With this, nine tables all filled 98% of 64KB.
    retained_surplus = 1.8
    # The rows that earn a cluster, and the clusters that an update may always grow, if only to merge them.
    fewest_strays, fewest_new_gaussians = 10, 4
    # The chi-square for each new row up to which they join a cluster, which is a shift of a third of its
    # deviation. Less follows drift sooner, and merges more.
    tolerated_shift = 0.1
    # Rows' worth of the old weights in an update's: steadier for a few rows, and slower to follow them.
    weight_prior = 20
    # Rows' worth of every label in every cluster: a label that the sample missed, against sharp clusters.
    label_prior = 0.1
