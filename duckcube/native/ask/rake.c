/* The density's estimate of one box, scaled to the totals. Twins: `fitted`, `held` in rollups/raking.py. */
#include "ask/rake.h"

static const double NO_ROWS = 1e-9; /* as in the twin */

typedef struct {
    double rows, total;
} Pair;

INLINE double share_of(double part, double all) { return lesser(greater(part / all, 0), 1); }

/* By the density, on a margin's columns alone; or without a margin, on all that filter. */
static Pair modelled(const RakedBox *rake, const Margin *margin) {
    const Boxes *box = rake->box;
    Selections *columns = TAKE(rake->arena, box->width, Selections);
    Boxes own = {1, 0, columns, margin ? margin->is_summed : box->has_measure};
    double figures[4] = {0};
    for (Index j = 0; columns && j < box->width; j++) {
        bool filters = margin ? is_axis_of(margin, j) : rake->binned[j].sure_rows < rake->part->rows;
        if (filters || (own.has_measure && j == box->width - 1)) columns[own.width++] = box->columns[j];
    }
    if (own.width) estimate(rake->part, &own, rake->arena, figures);
    return (Pair){figures[0], figures[1]};
}

/* In the cut buckets of a margin on one column, as the marginal shares them out. */
static Pair pieces(const RakedBox *rake, const Margin *margin) {
    const Axis *axis = margin->axes[0];
    const Selections *own = rake->box->columns + axis->place;
    Pair found = {0, 0};
    for (Index s = 0; axis->low && s < own->starts[1]; s++) {
        Index first = count_below(axis->high, axis->buckets, own->low[s]) + 1;
        Index last = count_up_to(axis->low, axis->buckets, own->high[s]);
        for (Index bucket = first; bucket <= last; bucket = bucket < last ? last : last + 1) {
            if (own->low[s] <= axis->low[bucket - 1] && own->high[s] >= axis->high[bucket - 1]) continue;
            double share =
                share_of_bucket(rake->part->columns + own->position, axis, bucket, own->low[s], own->high[s]);
            Index group = count_below(margin->numbers, margin->groups, bucket);
            found.rows += share * margin->cells[0][group];
            found.total += share * margin->cells[1][group];
        }
    }
    return found;
}

/* What a margin has in the box: its whole groups, and a share of those that are cut. */
static Pair known(const RakedBox *rake, Margin *margin, bool is_signed) {
    read_margin(margin);
    Pair inner = {margin->whole.rows, margin->whole.total}, alone[3] = {{1, 1}, {1, 1}, {1, 1}};
    Pair edge = {margin->touched.rows - inner.rows, margin->touched.total - inner.total};
    if (edge.rows == 0) return inner;
    if (margin->width == 1) {
        edge = pieces(rake, margin);
        return (Pair){inner.rows + edge.rows, inner.total + edge.total};
    }
    for (Index a = 0; a < margin->width; a++) {
        if (!margin->finest[a]) continue;
        read_margin(margin->alone[a]);
        Cells inside = margin->alone[a]->whole, around = margin->alone[a]->touched;
        Pair own[3] = {{inside.rows, inside.total},
                       known(rake, margin->finest[a], is_signed),
                       {around.rows, around.total}};
        for (int i = 0; i < 3; i++)
            alone[i] = (Pair){alone[i].rows * own[i].rows, alone[i].rows * own[i].total};
    }
    Pair taken = {alone[1].rows - alone[0].rows, alone[1].total - alone[0].total};
    Pair cut = {alone[2].rows - alone[0].rows, alone[2].total - alone[0].total};
    double share = cut.rows > 0 ? share_of(taken.rows, cut.rows) : 0;
    double shift = taken.rows > NO_ROWS ? taken.total / taken.rows - cut.total / cut.rows : 0;
    double total = is_signed ? share * (edge.total + edge.rows * shift)
                             : edge.total * (cut.total > 0 ? share_of(taken.total, cut.total) : share);
    return (Pair){inner.rows + share * edge.rows, inner.total + (share > 0 ? total : 0)};
}

static Pair fitted(const RakedBox *rake, const Raking *raking) {
    double loss = 0, gain;
    if (rake->box->has_measure) reach_of_values(measure_of(rake), &loss, &gain);
    if (raking->covering) return known(rake, raking->covering, loss < 0);
    Pair own = modelled(rake, NULL);
    double rows = own.rows, mean = rows > 0 ? own.total / rows : 0;
    for (Margin *margin = raking->margins; margin < raking->margins + raking->count; margin++) {
        if (!margin->power) continue;
        Pair sure = known(rake, margin, loss < 0), guessed = modelled(rake, margin);
        if (!(sure.rows > 0 && guessed.rows > NO_ROWS)) return (Pair){0, 0};
        rows *= pow(sure.rows / guessed.rows, margin->power);
        double theirs = sure.total / sure.rows, ours = guessed.total / guessed.rows;
        if (!margin->is_summed) continue;
        if (loss < 0) mean += margin->power * (theirs - ours);
        else if (ours > 0 && (theirs > 0 || margin->power > 0)) mean *= pow(theirs / ours, margin->power);
    }
    return rows > 0 ? (Pair){rows, rows * mean} : (Pair){0, 0};
}

void rake_box(const RakedBox *rake, const Raking *raking, double *figures) {
    if (!raking->count) {
        estimate(rake->part, rake->box, rake->arena, figures);
        return;
    }
    Limits limits = limits_of(rake, raking);
    Pair found = limits.is_known ? (Pair){limits.count[1], limits.answer} : fitted(rake, raking);
    double rows = lesser(greater(found.rows, limits.count[0]), limits.count[1]);
    double total = rows == found.rows || !(found.rows > 0) ? found.total : found.total * (rows / found.rows);
    figures[0] = rows;
    figures[1] = fmin(fmax(total, limits.total[0]), limits.total[1]);
    memcpy(figures + 2, limits.value, sizeof limits.value);
}
