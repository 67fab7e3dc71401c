/* Spans of keys, located in a marginal. Twins: Marginal.locate, lattice_points and mixture/tables.py. */
#include "ask/walk.h"

static const double LARGEST_POINT = 0x1p50;

static double number_of(const Column *column, int64_t key) {
    return column->kind == EXACT_KEYS ? (double)key / column->keys_per_unit : float_of_key(key);
}

static double value_at(const Column *column, double point) {
    double value = point / (double)column->grid;
    return column->kind == FLOAT_KEYS ? (float)value : value;
}

/* The share of the way through a bin that ends with the key `last`. */
static double reach_in_bin(const Column *column, Index bin, int64_t last) {
    int64_t low = column->low[bin], high = column->high[bin];
    if (column->kind == EXACT_KEYS) {
        uint64_t grid = (uint64_t)column->grid;
        uint64_t reached = ((uint64_t)last - (uint64_t)low) / grid,
                 all = ((uint64_t)high - (uint64_t)low) / grid;
        return ((double)reached + 1) / ((double)all + 1);
    }
    double from = float_of_key(low), to = float_of_key(high), at = float_of_key(last);
    double by_distance = (at - from) / (to - from), grid = (double)column->grid;
    if (!column->grid) return by_distance;
    double first = rint(from * grid), final = rint(to * grid), nearest = rint(at * grid);
    double before = first - (value_at(column, first) >= from);
    double points = final - (value_at(column, final) > to) - before;
    double reached = nearest - (value_at(column, nearest) > at) - before;
    bool is_usable = points > 1 && fabs(first) < LARGEST_POINT && fabs(final) < LARGEST_POINT;
    return is_usable ? reached / points : by_distance;
}

/* The boundary just after a key, or just before it. */
static Place locate(const Column *column, int64_t key, bool after) {
    Place place = {0};
    if (after || key != INT64_MIN) {
        int64_t last = after ? key : key - 1;
        Index bin = count_up_to(column->high, column->bins, last);
        place.passed = place.begun = bin;
        if (bin < column->bins && column->low[bin] <= last) {
            const double *shape = column->shapes + bin;
            double count = shape[0], origin = shape[column->bins], extent = shape[2 * column->bins];
            double meeting = shape[3 * column->bins], reach = reach_in_bin(column, bin, last);
            double first = lesser(reach, meeting), second = greater(reach - meeting, 0);
            double odds = meeting / (1 - meeting), in_first = first / odds, in_second = second * odds;
            double offset = in_first * first / 2 + in_second * (meeting + second / 2);
            place.begun++;
            place.rows = count * (in_first + in_second);
            place.total = place.rows * origin + count * extent * offset;
        }
    }
    place.cell = column->cell_of_bin[place.passed];
    const double *edge = column->rows_before_edge + place.cell;
    place.cell_rows = greater(edge[1] - edge[0], 1);
    place.into_cell = (column->rows_before_bin[place.passed] + place.rows - edge[0]) / place.cell_rows;
    return place;
}

double rows_between(const Column *column, int64_t low, int64_t high) {
    Place start = locate(column, low, false), end = locate(column, high, true);
    return (column->rows_before_bin[end.passed] + end.rows) -
           (column->rows_before_bin[start.passed] + start.rows);
}

void locate_bin_range(const Selections *selections, Index selection, BinRange *bin_range) {
    const Column *column = bin_range->column;
    const double *before = column->rows_before_bin;
    double rows = 0, sure_rows = 0, in_whole_bins = 0, in_parts = 0;
    bin_range->selection = selection;
    bin_range->spans = 0;
    bin_range->least = INFINITY;
    bin_range->greatest = -INFINITY;
    for (Index s = selections->starts[selection]; s < selections->starts[selection + 1]; s++) {
        Place start = locate(column, selections->low[s], false),
              end = locate(column, selections->high[s], true);
        if (end.begun <= start.passed) continue; /* it touches no bin */
        bin_range->starts[bin_range->spans] = start;
        bin_range->ends[bin_range->spans++] = end;
        rows += (before[end.passed] + end.rows) - (before[start.passed] + start.rows);
        sure_rows += before[greatest_index(end.passed, start.begun)] - before[start.begun];
        if (!bin_range->is_measure) continue;
        in_whole_bins += column->sum_before_bin[end.passed] - column->sum_before_bin[start.passed];
        in_parts += end.total - start.total;
        double low = column->ends[start.passed], high = column->ends[column->bins + end.begun - 1];
        if (start.begun > start.passed) low = greater(number_of(column, selections->low[s]), low);
        if (end.begun > end.passed) high = lesser(number_of(column, selections->high[s]), high);
        bin_range->least = lesser(bin_range->least, low);
        bin_range->greatest = greater(bin_range->greatest, high);
    }
    bin_range->null = selections->null[selection];
    bin_range->rows = rows + (bin_range->null ? before[0] : 0);
    bin_range->sure_rows = sure_rows + (bin_range->null ? before[0] : 0);
    bin_range->holds_every_number = bin_range->sure_rows == column->finite_rows;
    bin_range->total = bin_range->holds_every_number ? column->total : in_whole_bins + in_parts;
}

void weigh_shares(const BinRange *bin_range, Reading *reading) {
    if (bin_range->null) add_term(reading, 1, 1);
    for (Index s = 0; s < bin_range->spans; s++) {
        const Place *start = bin_range->starts + s, *end = bin_range->ends + s;
        add_term(reading, start->cell, start->into_cell - 1);
        add_term(reading, start->cell + 1, -start->into_cell);
        add_term(reading, end->cell, 1 - end->into_cell);
        add_term(reading, end->cell + 1, end->into_cell);
    }
}
