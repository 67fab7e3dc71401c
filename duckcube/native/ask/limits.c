/* What a part's marginals and totals guarantee of one box. Twin: RollupBounds in rollups/raking.py. */
#include "ask/rake.h"

static const double MOST_ALIKE = 3, ALL_ALIKE = 0.06; /* as in the twin */

static double rounding_of_mean(Cells cells) {
    double alike = ALL_ALIKE * cells.slack, rows = greater(cells.rows, 1);
    return (lesser(MOST_ALIKE * cells.rounding, cells.slack * cells.slack / 3) + alike * alike) /
           (rows * rows);
}

/* The rows that columns which a margin does not know of may keep out. */
static double kept_out_beside(const RakedBox *rake, const Margin *margin) {
    double rows = 0;
    for (Index j = 0; j < rake->box->width - margin->is_summed; j++)
        if (!is_axis_of(margin, j)) rows += rake->part->rows - rake->binned[j].sure_rows;
    return rows;
}

static void by_extremes(const RakedBox *rake, const Margin *margin, Limits *limits) {
    for (Index j = 0; j < rake->box->width; j++) {
        if (!margin->extremes[j]) continue;
        const Binned *own = rake->binned + j;
        double ends[2];
        read_extremes(margin, margin->extremes[j], ends);
        if (own->takes_only_numbers && greater(ends[0], own->least) > lesser(ends[1], own->greatest))
            limits->count[1] = 0;
        if (!rake->box->has_measure || j < rake->box->width - 1) continue;
        limits->value[0] = greater(limits->value[0], ends[0]);
        limits->value[1] = lesser(limits->value[1], ends[1]);
    }
}

static void by_sums(const RakedBox *rake, const Raking *raking, Limits *limits) {
    double fewest = limits->count[0], most = limits->count[1], *total = limits->total, loss, gain, best = 0;
    reach_of_values(measure_of(rake), &loss, &gain);
    bool has_values = most > 0 && limits->value[0] <= limits->value[1];
    double least = has_values ? limits->value[0] : 0, greatest = has_values ? limits->value[1] : 0;
    total[0] = (least < 0 ? most : fewest) * least;
    total[1] = (greatest > 0 ? most : fewest) * greatest;
    for (const Margin *margin = raking->margins; margin < raking->margins + raking->count; margin++) {
        if (!margin->is_limiting || !margin->is_summed) continue;
        Cells whole = margin->whole, touched = margin->touched;
        double out = touched.rows - fewest, joining = most - whole.rows;
        bool is_alone = kept_out_beside(rake, margin) == 0;
        total[0] = fmax(total[0], touched.total - touched.slack - out * gain);
        total[1] = fmin(total[1], touched.total + touched.slack - out * loss);
        if (is_alone) total[0] = fmax(total[0], whole.total - whole.slack + joining * loss);
        if (is_alone) total[1] = fmin(total[1], whole.total + whole.slack + joining * gain);
        for (int is_whole = 0; is_whole < 2; is_whole++) {
            Cells cells = is_whole ? whole : touched;
            bool is_all = is_whole ? is_alone && joining == 0 : out == 0;
            if (!is_all || (limits->is_known && !(rounding_of_mean(cells) < best))) continue;
            limits->answer = cells.total;
            limits->is_known = true;
            best = rounding_of_mean(cells);
        }
    }
}

Limits limits_of(const RakedBox *rake, const Raking *raking) {
    const Boxes *box = rake->box;
    Limits limits = {.count = {rake->part->rows, INFINITY}};
    double *count = limits.count;
    for (const Binned *own = rake->binned; own < rake->binned + box->width; own++) {
        count[0] = greater(count[0] - (rake->part->rows - own->sure_rows), 0);
        count[1] = lesser(count[1], own->maybe_rows);
        limits.value[0] = box->has_measure ? own->least : 0; /* a measure comes last */
        limits.value[1] = box->has_measure ? own->greatest : 0;
    }
    for (Margin *margin = raking->margins; margin < raking->margins + raking->count; margin++) {
        if (!margin->is_limiting) continue;
        read_margin(margin);
        count[0] = greater(count[0], margin->whole.rows - kept_out_beside(rake, margin));
        count[1] = lesser(count[1], margin->touched.rows);
        by_extremes(rake, margin, &limits);
    }
    if (box->has_measure) by_sums(rake, raking, &limits);
    limits.is_known |= count[1] <= (box->has_measure ? 0 : count[0]);
    return limits;
}
