/* The kernels that answer. mixture/tables.py says what each table means, and docs/format.md has the formulas.
   A column has B bins in C cells, and a part has K subclusters. */
#pragma once

#include "common.h"

INLINE Index words_for(Index bits) { return (bits + 63) / 64; }

typedef enum { EXACT_KEYS, DOUBLE_KEYS, FLOAT_KEYS } KeyKind;

/* One column of one part. The tables after the marginal's are NULL until a question needs them. */
typedef struct {
    KeyKind kind;
    int64_t grid;
    double keys_per_unit, total, finite_rows;
    Index bins, cells;
    const int64_t *low, *high;      /* (B,) */
    const int64_t *cell_of_bin;     /* (B + 1,) */
    const int64_t *edge_bins;       /* (C + 1,) */
    const double *rows_before_bin;  /* (B + 1,) */
    const double *rows_before_edge; /* (C + 1,) */
    const double *sum_before_bin;   /* (B + 1,) */
    const double *ends;             /* (2, B) */
    const double *shapes;           /* (4, B) */

    const uint64_t *occupied; /* (C, words_for(K)) */
    const double *shares;     /* (C + 1, K) */
    const double *sums;       /* (2, C + 1, K) */
    const double *moments;    /* (2, C + 1, K) */
    const double *scale;      /* (2,) */
    const double *limits;     /* (2, C + 1, K) */
    const double *values;     /* (4, K) */
    const double *bin_limits; /* (2, 2, B + 1) */
} Column;

typedef struct {
    Index subclusters, width, pairs;
    double rows;
    const double *sizes;        /* (K,) */
    const int64_t *pair_ends;   /* (P, 2) positions of columns */
    const double *correlations; /* (P, K) */
    Column *columns;            /* (D,) */
} Part;

/* One column of the R outliers. */
typedef struct {
    Index distinct;
    const int64_t *keys;   /* (distinct,) ascending */
    const int32_t *ranks;  /* (R,) from 1, and 0 for NULL */
    const double *numbers; /* (R,) */
} OutlierColumn;

/* What boxes let through on one column: `count` selections, each some spans of keys and perhaps NULL. */
typedef struct {
    Index position, count;
    const int64_t *starts;     /* (count + 1,) where each selection's spans begin */
    const int64_t *low, *high; /* inclusive */
    const uint8_t *null;       /* (count,) */
    const int64_t *pick;       /* each box's selection; if NULL, box b has selection b */
} Selections;

typedef struct {
    Index boxes, width;
    const Selections *columns; /* one or more */
    bool has_measure;          /* which is then the last column */
} Boxes;

/* Each fills rows of one figure per box, or sets `arena->failed`. */

/* (4, boxes) rows, their sum, and the least and greatest value that one of them can have. */
void estimate(const Part *part, const Boxes *boxes, Arena *arena, double *out);
/* (3, 2, boxes) the least and greatest count, sum and single value. */
void guarantee(const Part *part, const Boxes *boxes, Arena *arena, double *out);
/* (4, boxes) the first fields of ErrorTerms in mixture/bounds.py, and (boxes, width) the columns that
 * filter. */
void error_terms(const Part *part, const Boxes *boxes, const double *centre, Arena *arena, double *out,
                 uint8_t *filters);
/* (4, boxes) as `estimate`, but exact. Takes no picks. */
void aggregate_outliers(const OutlierColumn *columns, Index rows, const Boxes *boxes, Arena *arena,
                        double *out);
