/* Bounds that cannot fail. Twin: mixture/bounds.py. */
#include "ask/walk.h"

enum { FEWEST, MOST }; /* a bin range's readings, of each subcluster's rows */
enum {
    BINNED_ROWS,
    GAINS,
    LOSSES = 3
}; /* its figures; the last two each for the lower bound, then the upper */

static const double CANCELLING = 1 + 1e-13;

/* Of bins, or of cells. NULL counts as a bin before the first, so that it can join a span. */
typedef struct {
    Index first, after;
} Interval;

typedef struct {
    double fewest, most, negated_least_sum, greatest_sum, least, greatest;
} Sums;

/* Appends to ascending intervals, or extends the last if they meet. Returns their new number. */
static Index join(Interval *intervals, Index count, Index first, Index after) {
    if (count && first <= intervals[count - 1].after) first = intervals[--count].first;
    intervals[count] = (Interval){first, after};
    return count + 1;
}

/* The bins that lie wholly in a bin range, or those that it touches. */
static Index bins_of(const BinRange *bin_range, bool wholly, Interval *intervals) {
    Index count = bin_range->null ? join(intervals, 0, 0, 1) : 0;
    for (Index s = 0; s < bin_range->spans; s++) {
        Index first = wholly ? bin_range->starts[s].begun : bin_range->starts[s].passed;
        Index after = wholly ? bin_range->ends[s].passed : bin_range->ends[s].begun;
        if (after > first) count = join(intervals, count, first + 1, after + 1);
    }
    return count;
}

static Index edge_before(const Column *column, Index bin) {
    return count_up_to(column->edge_bins + 1, column->cells, bin - 1);
}

static Index edge_after(const Column *column, Index bin) {
    return bin ? least_index(1 + count_below(column->edge_bins + 1, column->cells, bin - 1), column->cells)
               : 0;
}

static double rows_before(const Column *column, Index bin) {
    return bin ? column->rows_before_bin[bin - 1] : 0;
}

static void prepare(const Walk *walk, BinRange *bin_range) {
    const Column *column = bin_range->column;
    Index most_at = column->cells + 1; /* the table of the most rows follows that of the fewest */
    Interval *intervals = walk->own;

    Index count = bins_of(bin_range, true, intervals);
    for (Index i = 0; i < count; i++) {
        Index first = edge_after(column, intervals[i].first), after = edge_before(column, intervals[i].after);
        if (after <= first) continue;
        add_term(bin_range->readings + FEWEST, after, 1);
        add_term(bin_range->readings + FEWEST, most_at + first, -1);
    }

    memset(bin_range->figures, 0, sizeof bin_range->figures);
    count = bins_of(bin_range, false, intervals);
    Index joined = 0;
    for (Index i = 0; i < count; i++) {
        Interval bins = intervals[i];
        bin_range->figures[BINNED_ROWS] += rows_before(column, bins.after) - rows_before(column, bins.first);
        joined = join(intervals, joined, edge_before(column, bins.first), edge_after(column, bins.after));
    }
    for (Index i = 0; i < joined; i++) {
        add_term(bin_range->readings + MOST, most_at + intervals[i].after, 1);
        add_term(bin_range->readings + MOST, intervals[i].first, -1);
    }

    for (int side = 0; bin_range->is_measure && side < 2; side++) {
        const double *gains = column->bin_limits + 2 * side * (column->bins + 1),
                     *losses = gains + column->bins + 1;
        for (Index s = 0; s < bin_range->spans; s++) {
            const Place *start = bin_range->starts + s, *end = bin_range->ends + s;
            bin_range->figures[GAINS + side] += gains[end->begun] - gains[start->passed];
            bin_range->figures[LOSSES + side] +=
                losses[greatest_index(end->passed, start->begun)] - losses[start->begun];
        }
    }
}

/* By the rows that may be in, or by the whole subcluster less the rows that may be out. */
INLINE double greatest_total(double top, double own_bottom, double whole, double size, double fewest,
                             double most) {
    double by_rows = (top > 0 ? most : fewest) * top;
    return lesser(by_rows, whole - (size - fewest) * lesser(own_bottom, 0) * CANCELLING);
}

/* Adds one tile to `sums`. */
VECTORISED void add_limits(const Walk *walk, Live live, Sums *sums) {
    Index k = walk->part->subclusters, n = live.count;
    double sizes[TILE], fewest[TILE], most[TILE], surely_in[TILE], maybe_in[TILE], own[4][TILE];
    gather(walk->part->sizes, live, sizes);
    for (Index i = 0; i < n; i++) fewest[i] = most[i] = sizes[i];
    for (const BinRange *bin_range = walk->bin_ranges; bin_range < walk->bin_ranges + walk->boxes->width;
         bin_range++) {
        read_rows(bin_range->column->limits, k, bin_range->readings + FEWEST, live, false, surely_in);
        read_rows(bin_range->column->limits, k, bin_range->readings + MOST, live, false, maybe_in);
        for (Index i = 0; i < n; i++) {
            fewest[i] = greater(fewest[i] - (sizes[i] - greater(surely_in[i], 0)), 0);
            most[i] = lesser(most[i], maybe_in[i]);
        }
    }
    double fewest_rows = 0, most_rows = 0;
#pragma omp simd reduction(+ : fewest_rows, most_rows)
    for (Index i = 0; i < n; i++) {
        fewest_rows += fewest[i];
        most_rows += most[i];
    }
    sums->fewest += fewest_rows;
    sums->most += most_rows;

    const BinRange *measure = walk->bin_ranges + walk->boxes->width - 1;
    if (!measure->is_measure) return;
    for (int f = 0; f < 4; f++) gather(measure->column->values + f * k, live, own[f]);
    double bottom = measure->least, top = measure->greatest;
    double negated = 0, upper = 0, least = sums->least, greatest = sums->greatest;
#pragma omp simd reduction(+ : negated, upper) reduction(min : least) reduction(max : greatest)
    for (Index i = 0; i < n; i++) {
        double low = greater(own[0][i], bottom), high = lesser(own[1][i], top);
        double below = greatest_total(-low, -own[1][i], -own[2][i], sizes[i], fewest[i], most[i]);
        double above = greatest_total(high, own[0][i], own[3][i], sizes[i], fewest[i], most[i]);
        bool may_be_in = (most[i] > 0) & (low <= high);
        negated += may_be_in ? below : 0;
        upper += may_be_in ? above : 0;
        least = lesser(least, may_be_in ? low : INFINITY);
        greatest = greater(greatest, may_be_in ? high : -INFINITY);
    }
    *sums = (Sums){sums->fewest, sums->most, sums->negated_least_sum + negated, sums->greatest_sum + upper,
                   least,        greatest};
}

void guarantee(const Part *part, const Boxes *boxes, Arena *arena, double *out) {
    Walk walk = begin_walk(part, boxes, prepare, arena);
    walk.own = TAKE(arena, walk.most_spans + 1, Interval);
    for (Index box = 0; box < boxes->boxes && !arena->failed; box++) {
        step_to(&walk, box);
        Sums sums = {.least = INFINITY, .greatest = -INFINITY};
        for (Index from = 0; from < walk.live.count; from += TILE)
            add_limits(&walk, tile_of(walk.live, from), &sums);
        double binned_out = 0, binned_most = part->rows;
        for (Index j = 0; j < boxes->width; j++) {
            binned_out += part->rows - walk.bin_ranges[j].sure_rows;
            binned_most = lesser(binned_most, walk.bin_ranges[j].figures[BINNED_ROWS]);
        }
        double figures[6] = {greater(sums.fewest, part->rows - binned_out), lesser(sums.most, binned_most)};
        if (boxes->has_measure) {
            const BinRange *own = walk.bin_ranges + boxes->width - 1;
            const double *binned = own->figures;
            bool is_alone = binned_out == part->rows - own->sure_rows; /* no other column keeps a row out */
            figures[2] = -fmin(sums.negated_least_sum, binned[GAINS] + (is_alone ? binned[LOSSES] : 0));
            figures[3] = fmin(sums.greatest_sum, binned[GAINS + 1] + (is_alone ? binned[LOSSES + 1] : 0));
            if (is_alone && own->holds_every_number) figures[2] = figures[3] = own->total;
            figures[4] = sums.least;
            figures[5] = sums.greatest;
        }
        for (int f = 0; f < 6; f++) out[f * boxes->boxes + box] = figures[f];
    }
}
