/* One box, answered from a part's totals and its density together. */
#pragma once

#include "ask/walk.h"

/* Runs of neighbouring buckets, ascending. Bucket 0 is for NULL. */
typedef struct {
    Index count;
    int64_t *first, *after;
} BucketRuns;

/* One axis of a rollup, and where the box falls on it: an AxisIndex and its Overlap in rollups/margins.py. */
typedef struct {
    Index place;                /* of its column in the box, or -1 */
    Index buckets;              /* besides NULL's */
    const int64_t *low, *high;  /* (buckets,) NULL for labels */
    const int64_t *rows_before; /* (buckets + 2,) */
    BucketRuns whole, touched;
    bool cuts, blurs;
} Axis;

/* GroupSums in rollups/margins.py. */
typedef struct {
    double rows, total, slack, rounding;
} Cells;

/* A MarginUse of rollups/raking.py, with its part in the raking. */
typedef struct Margin Margin;
struct Margin {
    Index width, groups;
    Axis **axes;
    /* For each ordered axis of several: the finest margin on it alone, and this one's own. Or else NULL. */
    Margin **finest, **alone;
    const int64_t *numbers;  /* (groups,) */
    const double *cells[4];  /* (groups + 1,) */
    const double **extremes; /* for each of the box's columns, (2, groups + 1) or NULL */
    bool is_summed, is_limiting, is_read;
    int power;
    Cells whole, touched; /* in the box, once it is read */
};

typedef struct {
    Index count;
    Margin *margins, *covering; /* the second may be NULL */
} Raking;

/* What the marginal says of one column of the box. */
typedef struct {
    double sure_rows, maybe_rows, least, greatest;
    bool holds_every_number, takes_only_numbers;
} Binned;

typedef struct {
    const Part *part;
    const Boxes *box;
    Binned *binned; /* for each of its columns */
    Arena *arena;
} RakedBox;

/* RollupBounds in rollups/raking.py. Each pair is the least and the greatest. */
typedef struct {
    double count[2], total[2], value[2], answer;
    bool is_known;
} Limits;

Binned marginal_selection(const Column *column, const Selections *selection, Arena *arena);
/* Fills in an ordered axis's bucket runs, which need room for a run for each span and one more. */
void reach_keys(const Selections *selection, Axis *axis);
/* Adds a run that begins no earlier than the last, unless it is empty. */
void add_bucket_run(BucketRuns *bucket_runs, int64_t first, int64_t after);

/* Fills in a margin's `whole` and `touched`. */
void read_margin(Margin *margin);
/* (2,) of the groups that the box touches, from a table (2, groups + 1). */
void read_extremes(const Margin *margin, const double *table, double *found);
/* The share of a bucket's rows, from 1, that lie between two keys. */
double share_of_bucket(const Column *column, const Axis *axis, Index bucket, int64_t low, int64_t high);

INLINE bool is_axis_of(const Margin *margin, Index place) {
    for (Index a = 0; a < margin->width; a++)
        if (margin->axes[a]->place == place) return true;
    return false;
}

INLINE const Column *measure_of(const RakedBox *rake) {
    return rake->part->columns + rake->box->columns[rake->box->width - 1].position;
}

/* The most that one row takes off a column's sum, and the most that it adds. */
INLINE void reach_of_values(const Column *column, double *loss, double *gain) {
    *loss = *gain = 0;
    /* Only the outermost bins can be those of values that are not finite, and their ends are 0. */
    for (Index b = 0; b < least_index(column->bins, 3); b++) {
        *loss = lesser(*loss, column->ends[b]);
        *gain = greater(*gain, column->ends[2 * column->bins - 1 - b]);
    }
}

Limits limits_of(const RakedBox *rake, const Raking *raking);
/* The four figures of `estimate`. */
void rake_box(const RakedBox *rake, const Raking *raking, double *figures);
