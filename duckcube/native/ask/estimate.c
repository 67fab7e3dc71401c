/* The rows in boxes, and their sum. Twins: mixture/density.py and mixture/estimator.py. */
#include "ask/walk.h"

enum { SHARES, WITHIN_CELLS, BETWEEN_CELLS }; /* a bin range's readings; the last two give a measure's sum */

/* A correlation between two of the boxes' columns. */
typedef struct {
    Index earlier, later;
    const double *correlation;
} Tie;

typedef struct {
    Index count;
    Tie *each;
    Index *last_use;   /* for each column, the latest that it is tied to, or 0 */
    double *rank_sums; /* (width, TILE) the product so far, with one rank sum in place of a share */
} Ties;

static void prepare(const Walk *walk, BinRange *bin_range) {
    (void)walk;
    weigh_shares(bin_range, bin_range->readings + SHARES);
    const double *before = bin_range->column->sum_before_bin;
    for (Index s = 0; bin_range->is_measure && s < bin_range->spans; s++) {
        for (int side = -1; side <= 1; side += 2) {
            const Place *place = (side < 0 ? bin_range->starts : bin_range->ends) + s;
            double earlier_bins = before[place->passed] - before[bin_range->column->edge_bins[place->cell]];
            double into = side * (earlier_bins + place->total) / place->cell_rows;
            add_term(bin_range->readings + WITHIN_CELLS, place->cell, -into);
            add_term(bin_range->readings + WITHIN_CELLS, place->cell + 1, into);
            add_term(bin_range->readings + BETWEEN_CELLS, place->cell, side);
        }
    }
}

static Ties find_ties(const Part *part, const Boxes *boxes, Arena *arena) {
    Ties ties = {0, TAKE(arena, part->pairs, Tie), TAKE(arena, boxes->width, Index),
                 TAKE(arena, boxes->width * TILE, double)};
    Index *place = TAKE(arena, part->width, Index);
    if (arena->failed) return ties;
    for (Index position = 0; position < part->width; position++) place[position] = -1;
    for (Index j = 0; j < boxes->width; j++) {
        place[boxes->columns[j].position] = j;
        ties.last_use[j] = 0;
    }
    for (Index p = 0; p < part->pairs; p++) {
        Index one = place[part->pair_ends[2 * p]], other = place[part->pair_ends[2 * p + 1]];
        Tie tie = {least_index(one, other), greatest_index(one, other),
                   part->correlations + p * part->subclusters};
        if (tie.earlier < 0 || one == other) continue;
        ties.each[ties.count++] = tie;
        ties.last_use[tie.earlier] = greatest_index(ties.last_use[tie.earlier], tie.later);
    }
    return ties;
}

/* What multiplies a column's rank sum: the earlier ones, each times its correlation with this column. */
INLINE void slope_of(const Ties *ties, Index column, Live live, double *restrict slope) {
    memset(slope, 0, (size_t)live.count * sizeof *slope);
    for (const Tie *tie = ties->each; tie < ties->each + ties->count; tie++) {
        if (tie->later != column) continue;
        const double *r = tie->correlation, *rank_sum = ties->rank_sums + tie->earlier * TILE;
        for (Index i = 0; i < live.count; i++) slope[i] += r[live.index[i]] * rank_sum[i];
    }
}

INLINE double dot(Index n, const double *mass, const double *slope, const double *share,
                  const double *rank_sum) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < n; i++) sum += mass[i] * share[i] + slope[i] * rank_sum[i];
    return sum;
}

/* Adds one tile's rows and sum to `sums`. */
VECTORISED void integrate(const Walk *walk, const Ties *ties, Live live, double *sums) {
    Index k = walk->part->subclusters, n = live.count;
    double product[TILE], mass[TILE], slope[TILE], share[TILE], rank_sum[TILE];
    gather(walk->part->sizes, live, product);
    memcpy(mass, product, (size_t)n * sizeof *mass);
    const BinRange *bin_range = walk->bin_ranges;
    for (Index j = 0;; j++, bin_range++) {
        read_shares(bin_range->column->shares, k, bin_range->readings + SHARES, live, share, rank_sum);
        slope_of(ties, j, live, slope);
        if (j == walk->boxes->width - 1) break;
        double *own_rank_sum = ties->rank_sums + j * TILE;
        for (Index i = 0; i < n; i++) {
            mass[i] = mass[i] * share[i] + slope[i] * rank_sum[i];
            own_rank_sum[i] = product[i] * rank_sum[i];
            product[i] *= share[i];
        }
        for (Index earlier = 0; earlier < j; earlier++)
            if (ties->last_use[earlier] > j)
                for (Index i = 0; i < n; i++) ties->rank_sums[earlier * TILE + i] *= share[i];
    }
    sums[0] += dot(n, mass, slope, share, rank_sum);
    if (!bin_range->is_measure) return;
    const Column *column = bin_range->column;
    read_shares(column->shares, k, bin_range->readings + WITHIN_CELLS, live, share, rank_sum);
    read_rows(column->sums, k, bin_range->readings + BETWEEN_CELLS, live, true, share);
    read_rows(column->sums + (column->cells + 1) * k, k, bin_range->readings + BETWEEN_CELLS, live, true,
              rank_sum);
    sums[1] += dot(n, mass, slope, share, rank_sum);
}

void estimate(const Part *part, const Boxes *boxes, Arena *arena, double *out) {
    bool is_binned = boxes->width == 1; /* the marginal alone answers for one column */
    Walk walk = begin_walk(part, boxes, is_binned ? NULL : prepare, arena);
    Ties ties = find_ties(part, boxes, arena);
    for (Index box = 0; box < boxes->boxes && !arena->failed; box++) {
        step_to(&walk, box);
        const BinRange *last = walk.bin_ranges + boxes->width - 1;
        double figures[4] = {is_binned ? last->rows : 0, is_binned ? last->total : 0, last->least,
                             last->greatest};
        for (Index from = 0; from < walk.live.count; from += TILE)
            integrate(&walk, &ties, tile_of(walk.live, from), figures);
        for (int f = 0; f < 4; f++) out[f * boxes->boxes + box] = !f || last->is_measure ? figures[f] : 0;
    }
}
