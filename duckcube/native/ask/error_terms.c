/* How far estimates are likely to be off. Twin: mixture/bounds.py. */
#include "ask/walk.h"

enum {
    SHARES,
    AT_ENDS
}; /* a bin range's readings; the second is of the cells where spans end inside a bin */
enum { VARIANCE, ROWS_AT_ENDS }; /* its figures: of the marginal's own count, and the rows in those cells */

static const double STRUCTURE_ROWS = 100, TINY = 1e-30;

/* A measure's values are taken about a centre, in units that can be squared safely. */
typedef struct {
    double ratio, distance;
} Units;

typedef struct {
    Live reached;          /* by the latest bin range */
    double *means;         /* (width, TILE) each column's share, or the measure's sum */
    double *sensitivities; /* (width,) what the rows at each column's ends add to the answer */
    /* For the `measured` subclusters that the measure's bin range reaches, whatever the other columns do: */
    Index measured;
    double *sizes, *shares, *firsts, *seconds;
} Workspace;

INLINE double clipped(double share) { return lesser(greater(share, 0), 1); }

INLINE double mean_of(Units units, double share, double first) {
    return first * units.ratio + units.distance * share;
}

INLINE double square_of(Units units, double share, double first, double second) {
    double square = second * (units.ratio * units.ratio);
    return greater(square + units.distance * (first * units.ratio + mean_of(units, share, first)), 0);
}

static void read_moments(const BinRange *bin_range, Index k, Live live, double *first, double *second) {
    const Column *column = bin_range->column;
    read_rows(column->moments, k, bin_range->readings + SHARES, live, false, first);
    read_rows(column->moments + (column->cells + 1) * k, k, bin_range->readings + SHARES, live, false,
              second);
}

/* The rows in the cells at a bin range's ends. */
INLINE void read_ends(const Part *part, const BinRange *bin_range, Live live, double *rows) {
    read_rows(bin_range->column->shares, part->subclusters, bin_range->readings + AT_ENDS, live, false, rows);
    for (Index i = 0; i < live.count; i++) rows[i] = greater(rows[i], 0) * part->sizes[live.index[i]];
}

INLINE double sum_of(Index n, const double *figures) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < n; i++) sum += figures[i];
    return sum;
}

VECTORISED double rows_at_ends(const Part *part, const BinRange *bin_range, Live reached) {
    double rows[TILE], sum = 0;
    for (Index from = 0; from < reached.count; from += TILE) {
        Live live = tile_of(reached, from);
        read_ends(part, bin_range, live, rows);
        sum += sum_of(live.count, rows);
    }
    return sum;
}

static void prepare(const Walk *walk, BinRange *bin_range) {
    Workspace *own = walk->own;
    Index k = walk->part->subclusters;
    double variance = 0;
    weigh_shares(bin_range, bin_range->readings + SHARES);
    for (Index end = 0; end < 2 * bin_range->spans; end++) {
        const Place *place = (end % 2 ? bin_range->ends : bin_range->starts) + end / 2;
        if (place->begun == place->passed) continue;
        double count = bin_range->column->shapes[place->passed];
        variance += place->rows * (1 - place->rows / count) * (1 + count / STRUCTURE_ROWS);
        add_term(bin_range->readings + AT_ENDS, place->cell, -1);
        add_term(bin_range->readings + AT_ENDS, place->cell + 1, 1);
    }
    /* Both ends of a narrow span err together. */
    variance = bin_range->figures[VARIANCE] = lesser(variance, bin_range->rows * (1 + bin_range->rows));
    if (variance != 0 || bin_range->is_measure) list_bits(bin_range->reached, k, &own->reached);
    if (variance != 0) bin_range->figures[ROWS_AT_ENDS] = rows_at_ends(walk->part, bin_range, own->reached);
    if (!bin_range->is_measure) return;
    own->measured = own->reached.count;
    gather(walk->part->sizes, own->reached, own->sizes);
    read_rows(bin_range->column->shares, k, bin_range->readings + SHARES, own->reached, false, own->shares);
    read_moments(bin_range, k, own->reached, own->firsts, own->seconds);
}

/* The mean square of a value that the measure's bin range lets through. */
VECTORISED double one_row_of(const Workspace *own, Units units) {
    const double *sizes = own->sizes, *shares = own->shares, *firsts = own->firsts, *seconds = own->seconds;
    double squares = 0, rows = 0;
#pragma omp simd reduction(+ : squares, rows)
    for (Index i = 0; i < own->measured; i++) {
        double share = clipped(shares[i]);
        squares += square_of(units, share, firsts[i], seconds[i]) * sizes[i];
        rows += share * sizes[i];
    }
    return squares / (rows + TINY);
}

/* The variance of a product of independent terms, over one tile: what only all of them together explain. */
VECTORISED double dependence_in(const Walk *walk, Live live, Units units) {
    const Workspace *own = walk->own;
    Index k = walk->part->subclusters, n = live.count;
    double sizes[TILE], rows[TILE], product[TILE], alone[TILE], together[TILE];
    double share[TILE], square[TILE], first[TILE], second[TILE];
    gather(walk->part->sizes, live, sizes);
    for (Index i = 0; i < n; i++) {
        rows[i] = sizes[i];
        product[i] = 1;
        alone[i] = together[i] = 0;
    }
    for (Index j = 0; j < walk->boxes->width; j++) {
        const BinRange *bin_range = walk->bin_ranges + j;
        double *mean = own->means + j * TILE;
        read_rows(bin_range->column->shares, k, bin_range->readings + SHARES, live, false, share);
        for (Index i = 0; i < n; i++) mean[i] = square[i] = share[i] = clipped(share[i]);
        if (bin_range->is_measure) {
            read_moments(bin_range, k, live, first, second);
            for (Index i = 0; i < n; i++) {
                mean[i] = mean_of(units, share[i], first[i]);
                square[i] = square_of(units, share[i], first[i], second[i]);
            }
        }
        for (Index i = 0; i < n; i++) {
            double squared = mean[i] * mean[i], variance = greater(square[i] - squared, 0);
            together[i] = together[i] * square[i] + alone[i] * variance;
            alone[i] = alone[i] * squared + product[i] * variance;
            product[i] *= squared;
            rows[i] *= share[i];
        }
    }
    for (Index i = 0; i < n; i++) together[i] *= (1 + rows[i] * (1 / STRUCTURE_ROWS)) * sizes[i];
    return sum_of(n, together);
}

/* For the tile whose `means` have just been worked out. */
VECTORISED void add_sensitivities(const Walk *walk, Live live) {
    const Workspace *own = walk->own;
    double sensitivity[TILE];
    for (Index j = 0; j < walk->boxes->width; j++) {
        if (walk->bin_ranges[j].figures[VARIANCE] == 0) continue;
        read_ends(walk->part, walk->bin_ranges + j, live, sensitivity);
        for (Index other = 0; other < walk->boxes->width; other++)
            if (other != j)
                for (Index i = 0; i < live.count; i++) sensitivity[i] *= own->means[other * TILE + i];
        own->sensitivities[j] += sum_of(live.count, sensitivity);
    }
}

void error_terms(const Part *part, const Boxes *boxes, const double *centre, Arena *arena, double *out,
                 uint8_t *filters) {
    Index k = part->subclusters, width = boxes->width, measured = -1;
    Workspace own = {{0, TAKE(arena, k, int32_t)}, TAKE(arena, width * TILE, double),
                     TAKE(arena, width, double),   0,
                     TAKE(arena, k, double),       TAKE(arena, k, double),
                     TAKE(arena, k, double),       TAKE(arena, k, double)};
    Walk walk = begin_walk(part, boxes, prepare, arena);
    walk.own = &own;
    Units units = {0, 0};
    double unit = 1, one_row = 1;
    for (Index box = 0; box < boxes->boxes && !arena->failed; box++) {
        step_to(&walk, box);
        const BinRange *last = walk.bin_ranges + width - 1;
        if (last->is_measure && (last->selection != measured || centre[box] != centre[box - 1])) {
            const double *scale = last->column->scale;
            unit = greater(fabs(scale[0] - centre[box]), scale[1]);
            units = (Units){scale[1] / unit, (scale[0] - centre[box]) / unit};
            one_row = one_row_of(&own, units);
            measured = last->selection;
        }
        double figures[4] = {0, 0, one_row, unit};
        memset(own.sensitivities, 0, (size_t)width * sizeof *own.sensitivities);
        for (Index from = 0; from < walk.live.count; from += TILE) {
            figures[0] += dependence_in(&walk, tile_of(walk.live, from), units);
            add_sensitivities(&walk, tile_of(walk.live, from));
        }
        for (Index j = 0; j < width; j++) {
            const BinRange *bin_range = walk.bin_ranges + j;
            filters[box * width + j] =
                bin_range->is_measure ? !bin_range->holds_every_number : bin_range->sure_rows < part->rows;
            if (bin_range->figures[VARIANCE] == 0) continue;
            double sensitivity = own.sensitivities[j] / (bin_range->figures[ROWS_AT_ENDS] + TINY);
            figures[1] += bin_range->figures[VARIANCE] * sensitivity * sensitivity *
                          (bin_range->is_measure ? one_row : 1);
        }
        for (int f = 0; f < 4; f++) out[f * boxes->boxes + box] = figures[f];
    }
}
