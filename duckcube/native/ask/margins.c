/* A box's place among buckets, and its groups in a margin. Twin: rollups/margins.py. */
#include "ask/rake.h"

static const double FINE_SHARE = 0.07; /* as in rollups/margins.py */

Binned marginal_selection(const Column *column, const Selections *selection, Arena *arena) {
    Index spans = selection->starts[1];
    BinRange bin_range = {column, .starts = TAKE(arena, spans, Place), .ends = TAKE(arena, spans, Place),
                          .is_measure = true};
    if (arena->failed) return (Binned){0};
    locate_bin_range(selection, 0, &bin_range);
    const double *before = column->rows_before_bin;
    double maybe_rows = bin_range.null ? before[0] : 0;
    bool is_finite = maybe_rows == 0;
    for (Index s = 0; s < bin_range.spans; s++) {
        Index first = bin_range.starts[s].passed, after = bin_range.ends[s].begun;
        maybe_rows += before[after] - before[first];
        if (column->kind != EXACT_KEYS)
            is_finite &= column->low[first] > -INFINITY_KEY && column->low[after - 1] < INFINITY_KEY;
    }
    maybe_rows = lesser(maybe_rows, before[column->bins]);
    return (Binned){bin_range.sure_rows,          maybe_rows, bin_range.least, bin_range.greatest,
                    bin_range.holds_every_number, is_finite};
}

void add_bucket_run(BucketRuns *own, int64_t first, int64_t after) {
    if (after <= first) return;
    if (!own->count || first > own->after[own->count - 1]) own->first[own->count++] = first;
    own->after[own->count - 1] = after;
}

static double rows_in(const Axis *axis, const BucketRuns *own) {
    double rows = 0;
    for (Index r = 0; r < own->count; r++)
        rows += (double)axis->rows_before[own->after[r]] - (double)axis->rows_before[own->first[r]];
    return rows;
}

void reach_keys(const Selections *selection, Axis *axis) {
    add_bucket_run(&axis->whole, 0, selection->null[0]);
    add_bucket_run(&axis->touched, 0, selection->null[0]);
    for (Index s = 0; s < selection->starts[1]; s++) {
        int64_t low = selection->low[s], high = selection->high[s];
        Index first = count_below(axis->high, axis->buckets, low),
              after = count_up_to(axis->low, axis->buckets, high);
        bool cuts_first = count_below(axis->low, axis->buckets, low) > first;
        bool cuts_last = count_up_to(axis->high, axis->buckets, high) < after;
        add_bucket_run(&axis->touched, first + 1, after + 1);
        add_bucket_run(&axis->whole, first + 1 + cuts_first, after + 1 - cuts_last);
        axis->cuts |= cuts_first || cuts_last;
    }
    double inside = rows_in(axis, &axis->whole), all = (double)axis->rows_before[axis->buckets + 1];
    axis->blurs = rows_in(axis, &axis->touched) - inside > greater(inside, FINE_SHARE * all);
}

double share_of_bucket(const Column *column, const Axis *axis, Index bucket, int64_t low, int64_t high) {
    int64_t start = axis->low[bucket - 1], end = axis->high[bucket - 1];
    double all = rows_between(column, start, end);
    return all > 0 ? rows_between(column, low > start ? low : start, high < end ? high : end) / all : 0;
}

typedef struct {
    const Margin *margin;
    bool is_whole;
    const double *extremes; /* if they are wanted, rather than the cells */
    double found[4];
} Search;

static void gather_groups(Search *search, Index first, Index after) {
    const Margin *margin = search->margin;
    for (Index g = first; search->extremes && g < after; g++) {
        search->found[0] = lesser(search->found[0], search->extremes[g]);
        search->found[1] = greater(search->found[1], search->extremes[margin->groups + 1 + g]);
    }
    for (int f = 0; !search->extremes && f < (margin->is_summed ? 4 : 1); f++) {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index g = first; g < after; g++) sum += margin->cells[f][g];
        search->found[f] += sum;
    }
}

/* Through the groups whose buckets on the earlier axes come to `base`. */
static void descend(Search *search, Index axis, int64_t base) {
    const Margin *margin = search->margin;
    const BucketRuns *own = search->is_whole ? &margin->axes[axis]->whole : &margin->axes[axis]->touched;
    int64_t stride = 1;
    for (Index later = axis + 1; later < margin->width; later++) stride *= margin->axes[later]->buckets + 1;
    for (Index r = 0; r < own->count; r++) {
        Index group = count_below(margin->numbers, margin->groups, base + own->first[r] * stride);
        Index after = count_below(margin->numbers, margin->groups, base + own->after[r] * stride);
        if (axis == margin->width - 1) gather_groups(search, group, after);
        while (axis < margin->width - 1 && group < after) {
            int64_t line = margin->numbers[group] / stride * stride;
            if (line < base || line >= base + own->after[r] * stride) break; /* the numbers do not ascend */
            descend(search, axis + 1, line);
            group = greatest_index(group + 1, count_below(margin->numbers, margin->groups, line + stride));
        }
    }
}

static Cells cells_in(const Margin *margin, bool is_whole) {
    Search search = {margin, is_whole, NULL, {0}};
    descend(&search, 0, 0);
    return (Cells){search.found[0], search.found[1], search.found[2], search.found[3]};
}

void read_margin(Margin *margin) {
    if (margin->is_read) return;
    bool is_cut = false;
    for (Index a = 0; a < margin->width; a++) is_cut |= margin->axes[a]->cuts;
    margin->touched = cells_in(margin, false);
    margin->whole = is_cut ? cells_in(margin, true) : margin->touched;
    margin->is_read = true;
}

void read_extremes(const Margin *margin, const double *table, double *found) {
    Search search = {margin, false, table, {INFINITY, -INFINITY}};
    descend(&search, 0, 0);
    memcpy(found, search.found, 2 * sizeof *found);
}
