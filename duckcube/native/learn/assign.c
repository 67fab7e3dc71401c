/* Where rows go: to which cluster, to which bin, or among the outliers. */
#include "learn/learn.h"

/* Compilers vectorise loops this short badly, so the vectors are spelt out, at a size that every machine has.
 */
enum { LANES = 8, VECTORS = SCORE_LANES / LANES };
typedef int16_t Lanes __attribute__((vector_size(LANES * sizeof(int16_t))));
typedef uint16_t UnsignedLanes __attribute__((vector_size(sizeof(Lanes))));

/* It wraps, as NumPy's does. */
INLINE Lanes add(Lanes a, Lanes b) { return (Lanes)((UnsignedLanes)a + (UnsignedLanes)b); }

INLINE Lanes load(const int16_t *scores) {
    Lanes lanes;
    memcpy(&lanes, scores, sizeof lanes);
    return lanes;
}

INLINE Index best_of(const int16_t *const *rows, Index columns, Index width) {
    Lanes top = (Lanes){0} + INT16_MIN, where = {0},
          here = {0}; /* each lane's best, and which vector had it */
    for (Index from = 0; from < width; from += SCORE_LANES) {
        Lanes sums[VECTORS] = {{0}};
        for (Index j = 0; j < columns; j++)
            for (int v = 0; v < VECTORS; v++) sums[v] = add(sums[v], load(rows[j] + from + v * LANES));
        for (int v = 0; v < VECTORS; v++, here += 1) {
            Lanes is_better = sums[v] > top;
            top = (sums[v] & is_better) | (top & ~is_better);
            where = (here & is_better) | (where & ~is_better);
        }
    }
    /* Each score sits above its cluster's number, inverted, so the greatest is the first of the best. */
    int32_t greatest = INT32_MIN;
    for (int lane = 0; lane < LANES; lane++) {
        int32_t ranked = top[lane] * 65536 + (65535 - where[lane] * LANES - lane);
        greatest = ranked > greatest ? ranked : greatest;
    }
    return 65535 - (greatest & 65535);
}

VECTORISED void score_rows(const Scores *scores, Index n, const int16_t *codes, const int64_t *group,
                           const int16_t **rows, int64_t *best) {
    Index columns = scores->columns;
    for (Index i = 0; i < n; i++) {
        Index own = group ? group[i] : 0, width = scores->widths[own];
        const int16_t *table = scores->tables[own];
        for (Index j = 0; j < columns; j++)
            rows[j] = table + (scores->first_code[j] + codes[j * n + i]) * width;
        best[i] = best_of(rows, columns, width);
    }
}

void likeliest(const Scores *scores, Index n, const int16_t *codes, const int64_t *group,
               const int16_t **rows, int64_t *best) {
    score_rows(scores, n, codes, group, rows, best);
}

void find_bins(Index cuts, const int64_t *cut, Index n, const int64_t *keys, int16_t *bin) {
    enum { ABREAST = 8 }; /* searches in step, so that none waits for its own last load */
    Index i = 0;
    for (; cuts && i + ABREAST <= n; i += ABREAST) {
        Index first[ABREAST] = {0};
        for (Index left = cuts; left > 1; left -= left / 2)
            for (int s = 0; s < ABREAST; s++)
                first[s] += -(Index)(cut[first[s] + left / 2] <= keys[i + s]) & left / 2;
        for (int s = 0; s < ABREAST; s++) bin[i + s] = (int16_t)(first[s] + (cut[first[s]] <= keys[i + s]));
    }
    for (; i < n; i++) bin[i] = (int16_t)count_up_to(cut, cuts, keys[i]);
}

void raise_scores(Index n, const int64_t *keys, const uint8_t *left_out, bool are_floats, int64_t median,
                  double deviation, double *score) {
    double middle = float_of_key(median);
    for (Index i = 0; i < n; i++) {
        uint64_t below = -(uint64_t)(keys[i] < median),
                 apart = (((uint64_t)keys[i] - (uint64_t)median) ^ below) - below;
        double distance = are_floats ? lesser(fabs(float_of_key(keys[i]) - middle), 1e300) : (double)apart;
        if (!left_out[i]) score[i] = greater(score[i], distance / deviation);
    }
}
