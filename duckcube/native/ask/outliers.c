/* Exact answers from the outliers. Twin: summaries/outliers.py. */
#include "ask/ask.h"

VECTORISED void keep_between(Index rows, const int32_t *ranks, uint32_t first, uint32_t after,
                             int32_t *restrict inside) {
    for (Index i = 0; i < rows; i++) inside[i] &= (uint32_t)ranks[i] - first < after - first;
}

VECTORISED void keep_listed(Index rows, const int32_t *ranks, const uint8_t *listed,
                            int32_t *restrict inside) {
    for (Index i = 0; i < rows; i++) inside[i] &= listed[ranks[i]];
}

VECTORISED void keep_all(Index rows, int32_t *inside) {
    for (Index i = 0; i < rows; i++) inside[i] = 1;
}

VECTORISED double count_inside(Index rows, const int32_t *inside) {
    int32_t count = 0;
    for (Index i = 0; i < rows; i++) count += inside[i];
    return count;
}

/* The sum, the least and the greatest. */
VECTORISED void measure_inside(Index rows, const int32_t *inside, const double *numbers, double *figures) {
    double total = 0, least = INFINITY, greatest = -INFINITY;
#pragma omp simd reduction(+ : total) reduction(min : least) reduction(max : greatest)
    for (Index i = 0; i < rows; i++) {
        double number = numbers[i], taken = inside[i];
        total += taken > 0 ? number : 0;
        least = lesser(least, taken > 0 ? number : INFINITY);
        greatest = greater(greatest, taken > 0 ? number : -INFINITY);
    }
    figures[0] = total;
    figures[1] = least;
    figures[2] = greatest;
}

static void filter(const OutlierColumn *column, Index rows, const Selections *own, Index box, uint8_t *listed,
                   int32_t *inside) {
    Index from = own->starts[box], to = own->starts[box + 1];
    bool is_one_span = to - from == 1 && !own->null[box];
    if (!is_one_span) {
        memset(listed, 0, (size_t)column->distinct + 1);
        listed[0] = own->null[box] != 0;
    }
    for (Index s = from; s < to; s++) {
        Index first = count_below(column->keys, column->distinct, own->low[s]) + 1;
        Index after = greatest_index(count_up_to(column->keys, column->distinct, own->high[s]) + 1, first);
        if (is_one_span) keep_between(rows, column->ranks, (uint32_t)first, (uint32_t)after, inside);
        else memset(listed + first, 1, (size_t)(after - first));
    }
    if (!is_one_span) keep_listed(rows, column->ranks, listed, inside);
}

void aggregate_outliers(const OutlierColumn *columns, Index rows, const Boxes *boxes, Arena *arena,
                        double *out) {
    Index n = boxes->boxes, most_distinct = 0;
    for (Index j = 0; j < boxes->width; j++)
        most_distinct = greatest_index(most_distinct, columns[boxes->columns[j].position].distinct);
    int32_t *inside = TAKE(arena, rows, int32_t);
    uint8_t *listed = TAKE(arena, most_distinct + 1, uint8_t);
    if (arena->failed) return;

    for (Index box = 0; box < n; box++) {
        keep_all(rows, inside);
        for (const Selections *own = boxes->columns; own < boxes->columns + boxes->width; own++)
            filter(columns + own->position, rows, own, box, listed, inside);
        double figures[4] = {count_inside(rows, inside), 0, 0, 0};
        if (boxes->has_measure)
            measure_inside(rows, inside, columns[boxes->columns[boxes->width - 1].position].numbers,
                           figures + 1);
        for (int f = 0; f < 4; f++) out[f * n + box] = figures[f];
    }
}
