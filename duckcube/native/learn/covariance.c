/* Covariances of rows whose features come from a short table for each column. Summing the rows by code
   first takes a few times less work than multiplying them out, and whole numbers keep every sum exact. */
#include "learn/learn.h"

typedef uint32_t Lanes __attribute__((vector_size(FEATURE_LANES * sizeof(uint32_t)), aligned(4), may_alias));

INLINE Index code_row(const Features *features, Index j, Index row) {
    return features->first_code[j] + features->codes[j * features->rows + row];
}

/* For each code: the rows that have it, and their sums of the features of its own and later columns. */
INLINE void sum_by_code(const Features *features, const int64_t *rows, Index n, int32_t *seen,
                        int32_t *by_code, Lanes *own) {
    Index width = features->first_feature[features->columns];
    Index vectors = width / FEATURE_LANES;
    for (Index i = 0; i < n; i++) {
        for (Index j = features->columns - 1, filled = vectors; j >= 0; j--) {
            Index code = code_row(features, j, rows[i]), from = features->first_feature[j] / FEATURE_LANES;
            const Lanes *table = (const Lanes *)(features->table + code * width);
            Lanes *sums = (Lanes *)(by_code + code * width);
            /* Two columns may share a vector. */
            if (filled < vectors) own[filled] += table[filled];
            for (; filled > from; filled--) own[filled - 1] = table[filled - 1];
            for (Index v = from; v < vectors; v++) sums[v] += own[v];
            seen[code]++;
        }
    }
}

/* The upper triangle of the sums of products, and the sums. Leaves `seen` and `by_code` clear again. */
INLINE void multiply_out(const Features *features, int32_t *seen, int32_t *by_code, double *restrict products,
                         double *restrict sums) {
    Index width = features->first_feature[features->columns];
    memset(products, 0, (size_t)(width * width) * sizeof *products);
    memset(sums, 0, (size_t)width * sizeof *sums);
    for (Index j = 0; j < features->columns; j++) {
        Index from = features->first_feature[j];
        for (Index code = features->first_code[j]; code < features->first_code[j + 1]; code++) {
            if (!seen[code]) continue;
            int32_t *others = by_code + code * width;
            for (Index f = from; f < features->first_feature[j + 1]; f++) {
                double value = features->table[code * width + f];
                sums[f] += others[f];
                for (Index g = from; g < width; g++) products[f * width + g] += value * others[g];
            }
            seen[code] = 0;
            memset(others + from, 0, (size_t)(width - from) * sizeof *others);
        }
    }
}

VECTORISED void each_covariance(const Features *features, Index groups, const int64_t *ends,
                                const int64_t *rows, Arena *arena, float *out) {
    Index width = features->first_feature[features->columns], codes = features->first_code[features->columns];
    int32_t *seen = TAKE_ZEROS(arena, codes, int32_t), *by_code = TAKE_ZEROS(arena, codes * width, int32_t);
    Lanes *own = TAKE(arena, width / FEATURE_LANES, Lanes);
    double *products = TAKE(arena, width * width, double), *sums = TAKE(arena, width, double);
    for (Index group = 0; group < groups && !arena->failed; group++, out += width * width) {
        Index first = group ? ends[group - 1] : 0, n = ends[group] - first;
        double per_row = 1 / greater((double)n, 1);
        sum_by_code(features, rows + first, n, seen, by_code, own);
        multiply_out(features, seen, by_code, products, sums);
        for (Index f = 0; f < width; f++) {
            for (Index g = f; g < width; g++)
                out[f * width + g] =
                    (float)((products[f * width + g] - sums[f] * sums[g] * per_row) * per_row);
            for (Index g = 0; g < f; g++) out[f * width + g] = out[g * width + f];
        }
    }
}

void covariances(const Features *features, Index groups, const int64_t *ends, const int64_t *rows,
                 Arena *arena, float *out) {
    each_covariance(features, groups, ends, rows, arena, out);
}
