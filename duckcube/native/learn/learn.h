/* The fit's hot loops. Their twins say what each argument means: learn/kernels.py, histogram/em.py and
   histogram/grow.py. */
#pragma once

#include "common.h"

/* Clusters are scored this many at a time, so a table of scores is padded to a multiple of it. */
enum { SCORE_LANES = 32 };
/* Features are added a vector at a time, and their sums must fit 32 bits. */
enum { FEATURE_LANES = 8, MOST_COVARYING_ROWS = 1 << 11, LARGEST_FEATURE = 1 << 19 };
/* An exact sum is kept in digits of this many bits, the lowest worth 2^-1074. A double spans three. */
enum { DIGIT_BITS = 32 };

/* For each of some groups, a table with a row for every code of every column, and a score for each cluster.
 */
typedef struct {
    Index columns;
    const int64_t *first_code; /* (columns + 1,) the row at which each column begins */
    const int64_t *widths;     /* of each group's table */
    const int16_t **tables;
} Scores;

/* Rows' codes, and a table with a row for every code of every column, which holds that column's features
   and zeros elsewhere. */
typedef struct {
    Index columns, rows;
    const int64_t *first_code, *first_feature; /* (columns + 1,) */
    const int32_t *table;
    const int16_t *codes; /* (columns, rows) */
} Features;

/* Of each group of `rows`, which ends at its place in `ends`. */
void covariances(const Features *features, Index groups, const int64_t *ends, const int64_t *rows,
                 Arena *arena, float *out);
/* `group` may be NULL if there is only one. `rows` is room for a pointer a column. */
void likeliest(const Scores *scores, Index n, const int16_t *codes, const int64_t *group,
               const int16_t **rows, int64_t *best);
void find_bins(Index cuts, const int64_t *cut, Index n, const int64_t *keys, int16_t *bin);
void look_up(const int16_t *table, Index n, const int16_t *index, int16_t *found);
void tally_bins(Index n, const int64_t *keys, const int16_t *bin, int64_t *count, int64_t *low,
                int64_t *high);
void count_pairs(Index n, const int64_t *row, const int16_t *column, Index columns, int64_t *counts);

/* Raises each score to its key's distance from the median, in deviations, unless the key is left out. */
void raise_scores(Index n, const int64_t *keys, const uint8_t *left_out, bool are_floats, int64_t median,
                  double deviation, double *score);

/* The same as `add_digits` with two digits from 2^0 on, if every value is a whole number that they hold. */
bool add_wholes(Index n, const double *values, const int16_t *group, int64_t *sums);
/* The digits that some finite values reach: the first, and the one after the last. */
void find_digits(Index n, const double *values, Index *first, Index *after);
/* `sums` has a row of `digits` digits for each group, from the `first` on. */
void add_digits(Index n, const double *values, const int16_t *group, Index first, Index digits,
                int64_t *sums);
/* Rows of `words` words, with a bit for each value. A query ANDs the `terms` masks that it has chosen. */
typedef struct {
    Index words, queries, terms;
    const uint64_t *masks;
    const int64_t *chosen; /* (queries, terms) */
} Marks;

/* (queries, 4) the bits that are set, those also set in `valued`, and their values' sum and absolute sum. */
void sum_marked(const Marks *marks, const uint64_t *valued, const double *values, double *figures);

/* Takes one more column's word into each row's hash. */
void fold_words(Index n, const uint64_t *words, uint64_t *hashes);
/* The word of each of `n` texts, which lie end to end. */
void hash_texts(Index n, const uint8_t *octets, const int64_t *ends, uint64_t *hashes);
