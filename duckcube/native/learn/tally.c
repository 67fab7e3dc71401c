/* Counts and sums over rows. */
#include "learn/learn.h"

void tally_bins(Index n, const int64_t *keys, const int16_t *bin, int64_t *count, int64_t *low,
                int64_t *high) {
    for (Index i = 0; i < n; i++) {
        count[bin[i]]++;
        if (keys[i] < low[bin[i]]) low[bin[i]] = keys[i];
        if (keys[i] > high[bin[i]]) high[bin[i]] = keys[i];
    }
}

void count_pairs(Index n, const int64_t *row, const int16_t *column, Index columns, int64_t *counts) {
    for (Index i = 0; i < n; i++) counts[row[i] * columns + column[i]]++;
}

bool add_wholes(Index n, const double *values, const int16_t *group, int64_t *sums) {
    for (Index i = 0; i < n; i++) {
        if (!(fabs(values[i]) < 0x1p63)) return false;
        int64_t whole = (int64_t)values[i];
        if ((double)whole != values[i]) return false;
        sums[2 * group[i]] += whole & UINT32_MAX;
        sums[2 * group[i] + 1] += whole >> DIGIT_BITS;
    }
    return true;
}

INLINE uint64_t bits_of(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* How far a double's lowest bit lies above 2^-1074. */
INLINE Index place_of(uint64_t bits) { return greatest_index((Index)(bits >> 52 & 2047) - 1, 0); }

VECTORISED void find_sizes(Index n, const double *values, int32_t *least, int32_t *greatest) {
    int32_t low = INT32_MAX, high = 0;
    for (Index i = 0; i < n; i++) {
        uint64_t bits = bits_of(values[i]);
        int32_t exponent = (int32_t)(bits >> 52) & 2047, unless_zero = bits << 1 ? exponent : INT32_MAX;
        low = unless_zero < low ? unless_zero : low;
        high = exponent > high ? exponent : high;
    }
    *least = low < high ? low : high;
    *greatest = high;
}

void find_digits(Index n, const double *values, Index *first, Index *after) {
    int32_t least, greatest;
    find_sizes(n, values, &least, &greatest);
    *first = place_of((uint64_t)least << 52) / DIGIT_BITS;
    *after = place_of((uint64_t)greatest << 52) / DIGIT_BITS + 3;
}

void add_digits(Index n, const double *values, const int16_t *group, Index first, Index digits,
                int64_t *sums) {
    for (Index i = 0; i < n; i++) {
        uint64_t bits = bits_of(values[i]), fraction = bits & ((UINT64_C(1) << 52) - 1);
        uint64_t whole = fraction | (uint64_t)(bits << 1 >> 53 != 0) << 52;
        Index place = place_of(bits), shift = place % DIGIT_BITS;
        /* A zero may lie outside the digits, and adds nothing wherever it goes. */
        int64_t *sum =
            sums + group[i] * digits + least_index(greatest_index(place / DIGIT_BITS - first, 0), digits - 3);
        int64_t sign = bits >> 63 ? -1 : 1;
        uint64_t upper = whole >> (DIGIT_BITS - shift);
        sum[0] += sign * (int64_t)(whole << shift & UINT32_MAX);
        sum[1] += sign * (int64_t)(upper & UINT32_MAX);
        sum[2] += sign * (int64_t)(upper >> DIGIT_BITS);
    }
}

VECTORISED void sum_stretch(const Marks *marks, const int64_t *chosen, Index from, Index to,
                            const uint64_t *valued, const double *values, double *figures) {
    Index rows = 0, counted = 0;
    double sum = 0, size = 0;
    for (Index w = from; w < to; w++) {
        uint64_t word = UINT64_MAX;
        for (Index t = 0; t < marks->terms; t++) word &= marks->masks[chosen[t] * marks->words + w];
        rows += __builtin_popcountll(word);
        for (word &= valued[w]; word; word &= word - 1, counted++) {
            double value = values[64 * w + __builtin_ctzll(word)];
            sum += value;
            size += fabs(value);
        }
    }
    figures[0] += (double)rows;
    figures[1] += (double)counted;
    figures[2] += sum;
    figures[3] += size;
}

void sum_marked(const Marks *marks, const uint64_t *valued, const double *values, double *figures) {
    enum { STRETCH = 256 }; /* words, whose values stay in the cache from one query to the next */
    for (Index from = 0; from < marks->words; from += STRETCH)
        for (Index q = 0; q < marks->queries; q++)
            sum_stretch(marks, marks->chosen + q * marks->terms, from,
                        least_index(from + STRETCH, marks->words), valued, values, figures + 4 * q);
}
