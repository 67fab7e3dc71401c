/* Weighted sums of a table's rows, which are nearly all the bytes that an answer reads. Twin: RowWeights. */
#include "ask/walk.h"

/* Each end of a span reads two neighbouring rows, so rows are summed two at a time. */
typedef struct {
    const double *a, *b;
    double of_a, of_b;
} Pair;

void add_term(Reading *reading, Index row, double weight) {
    if (weight == 0) return;
    /* Spans ascend, so a row can only repeat one of the latest two. */
    for (Index t = greatest_index(reading->count - 2, 0); t < reading->count; t++) {
        if (reading->terms[t].row != row) continue;
        reading->terms[t].weight += weight;
        if (reading->terms[t].weight == 0) reading->terms[t] = reading->terms[--reading->count];
        return;
    }
    reading->terms[reading->count++] = (Term){row, weight};
}

static Pair pair_at(const double *table, Index k, const Reading *reading, Index t) {
    Term a = reading->terms[t], b = t + 1 < reading->count ? reading->terms[t + 1] : (Term){a.row, 0};
    return (Pair){table + a.row * k, table + b.row * k, a.weight, b.weight};
}

VECTORISED void add_rows(Pair pair, Live live, bool adding, double *restrict out) {
    for (Index i = 0; i < live.count; i++) {
        double sum = pair.of_a * pair.a[live.index[i]] + pair.of_b * pair.b[live.index[i]];
        out[i] = adding ? out[i] + sum : sum;
    }
}

VECTORISED void add_shares(Pair pair, Live live, bool adding, double *restrict share,
                           double *restrict rank_sum) {
    const double root_3 = sqrt(3);
    for (Index i = 0; i < live.count; i++) {
        double a = pair.a[live.index[i]], b = pair.b[live.index[i]], from_a = pair.of_a * a,
               from_b = pair.of_b * b;
        /* Working the rank sums out costs less than reading a second table. */
        double sum = from_a + from_b, ranked = root_3 * (from_a * (a - 1) + from_b * (b - 1));
        share[i] = adding ? share[i] + sum : sum;
        rank_sum[i] = adding ? rank_sum[i] + ranked : ranked;
    }
}

void read_rows(const double *table, Index k, const Reading *reading, Live live, bool adding, double *out) {
    for (Index t = 0; t < reading->count; t += 2)
        add_rows(pair_at(table, k, reading, t), live, adding || t, out);
    if (!adding && !reading->count) memset(out, 0, (size_t)live.count * sizeof *out);
}

void read_shares(const double *table, Index k, const Reading *reading, Live live, double *share,
                 double *rank_sum) {
    for (Index t = 0; t < reading->count; t += 2)
        add_shares(pair_at(table, k, reading, t), live, t, share, rank_sum);
    if (reading->count) return;
    memset(share, 0, (size_t)live.count * sizeof *share);
    memset(rank_sum, 0, (size_t)live.count * sizeof *rank_sum);
}
