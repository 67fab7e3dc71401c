/* A walk through boxes. Most subclusters have no row in a given box, so each step finds those that may,
   the live ones, and the kernels read the tables for them alone. */
#pragma once

#include "ask/ask.h"

/* Subclusters that are worked on at once, so that a loop's temporaries stay in the first-level cache. */
enum { TILE = 256 };

/* Where a boundary falls among the bins: Place in model/marginal.py. */
typedef struct {
    Index passed, begun, cell;
    double rows, total; /* estimated, in the partly passed bin */
    double cell_rows;   /* at least 1 */
    double into_cell;   /* the share of those that lie before the boundary */
} Place;

typedef struct {
    Index row;
    double weight;
} Term;

/* A weighted sum of a table's rows. It has room for four terms a span, and four more. */
typedef struct {
    Index count;
    Term *terms;
} Reading;

/* Some subclusters, ascending. */
typedef struct {
    Index count;
    int32_t *index;
} Live;

/* One selection in a marginal: BinRange in mixture/tables.py. */
typedef struct {
    const Column *column;
    Index selection, spans;
    Place *starts, *ends;
    bool null, is_measure, holds_every_number;
    double rows, sure_rows, total, least, greatest; /* by the marginal alone; the last three for a measure */
    uint64_t *reached;                              /* a bit for each subcluster with rows in its cells */
    Reading readings[3];                            /* the kernel's own */
    double figures[5];                              /* the kernel's own */
} BinRange;

typedef struct Walk Walk;
/* Fills in a new bin range's readings and figures. */
typedef void Preparer(const Walk *walk, BinRange *bin_range);

struct Walk {
    const Part *part;
    const Boxes *boxes;
    Preparer *prepare;    /* NULL if the marginals alone will answer */
    void *own;            /* the kernel's */
    Index most_spans;     /* in one selection */
    BinRange *bin_ranges; /* of the current box */
    Live live;            /* in the current box */
    uint64_t *bits;
};

/* Check `arena->failed` afterwards. */
Walk begin_walk(const Part *part, const Boxes *boxes, Preparer *prepare, Arena *arena);
void step_to(Walk *walk, Index box);
/* `live->index` needs room for all `k` subclusters. */
void list_bits(const uint64_t *bits, Index k, Live *live);

INLINE Live tile_of(Live live, Index from) {
    return (Live){least_index(TILE, live.count - from), live.index + from};
}

/* Locates a selection's spans, and works out what the marginal alone says of them. */
void locate_bin_range(const Selections *selections, Index selection, BinRange *bin_range);
/* The rows that the marginal expects from one key up to and including another. */
double rows_between(const Column *column, int64_t low, int64_t high);
/* Reads a table that is cumulative over cell edges, and even over the rows within a cell. */
void weigh_shares(const BinRange *bin_range, Reading *reading);

void add_term(Reading *reading, Index row, double weight);
/* For each live subcluster, `out` becomes, or with `adding` gains, the weighted sum of rows `k` long. */
void read_rows(const double *table, Index k, const Reading *reading, Live live, bool adding, double *out);
/* The same for a table of cumulative shares, and for the rank sums that follow from them. */
void read_shares(const double *table, Index k, const Reading *reading, Live live, double *share,
                 double *rank_sum);

INLINE void gather(const double *row, Live live, double *restrict out) {
    for (Index i = 0; i < live.count; i++) out[i] = row[live.index[i]];
}
