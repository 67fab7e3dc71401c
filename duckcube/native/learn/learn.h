/* The fit's hot loops. Twins: learn/kernels.py, which says what each argument means. */
#pragma once

#include "common.h"

/* Clusters are scored this many at a time, so a table of scores is padded to a multiple of it. */
enum { SCORE_LANES = 32 };
/* An exact sum is kept in digits of this many bits, the lowest worth 2^-1074. A double spans three. */
enum { DIGIT_BITS = 32 };

/* For each of some groups, a table with a row for every code of every column, and a score for each cluster. */
typedef struct {
    Index columns;
    const int64_t *first_code; /* (columns + 1,) the row at which each column begins */
    const int64_t *widths;     /* of each group's table */
    const int16_t **tables;
} Scores;

/* `group` may be NULL if there is only one. `rows` is room for a pointer a column. */
void likeliest(const Scores *scores, Index n, const int16_t *codes, const int64_t *group, const int16_t **rows,
               int64_t *best);
void find_bins(Index cuts, const int64_t *cut, Index n, const int64_t *keys, int16_t *bin);
void tally_bins(Index n, const int64_t *keys, const int16_t *bin, int64_t *count, int64_t *low, int64_t *high);
void count_pairs(Index n, const int64_t *row, const int16_t *column, Index columns, int64_t *counts);

/* The digits that some finite values reach: the first, and the one after the last. */
void find_digits(Index n, const double *values, Index *first, Index *after);
/* `sums` has a row of `digits` digits for each group, from the `first` on. */
void add_digits(Index n, const double *values, const int16_t *group, Index first, Index digits, int64_t *sums);
/* How many values have their bit set, their sum, and their sum of squares. */
void sum_marked(Index n, const double *values, const uint8_t *bits, double *figures);
