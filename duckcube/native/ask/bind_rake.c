/* A part's totals for one box, from the tuples that FlatRollups makes. Twin: RakedMixture.alike. */
#include "ask/bind_rake.h"

#include "ask/rake.h"

static const Index MOST_COMBINATIONS = (Index)1 << 48, MOST_AXES = 63;

static int by_bucket(const void *one, const void *other) {
    int64_t a = *(const int64_t *)one, b = *(const int64_t *)other;
    return (a > b) - (a < b);
}

/* From ascending buckets: those, or all the others. */
static void add_buckets(const Axis *axis, const int64_t *buckets, Index count, bool inverted,
                        BucketRuns *own) {
    int64_t next = 1;
    for (Index i = 0; i < count; next = buckets[i++] + 1)
        add_bucket_run(own, inverted ? next : buckets[i], buckets[i] + !inverted);
    if (inverted) add_bucket_run(own, next, axis->buckets + 1);
}

/* Each pair of a Region's edges is one label. The last bucket may be that of all the unlisted ones. */
static void reach_labels(PyObject *region, PyObject *positions, Arena *arena, Axis *axis) {
    PyObject *edges;
    int inverted, null;
    if (!PyArg_ParseTuple(region, "O!pp", &PyTuple_Type, &edges, &inverted, &null)) return;
    Index named = PyTuple_Size(edges) / 2, count = 0;
    int64_t *buckets = TAKE(arena, named + 1, int64_t), *ends = TAKE(arena, 4 * (named + 2), int64_t);
    if (arena->failed) return;
    for (Index e = 0; e < named; e++) {
        PyObject *found = PyDict_GetItemWithError(positions, PyTuple_GetItem(edges, 2 * e));
        Index position = found ? PyLong_AsSsize_t(found) : 0;
        if (!require(!found || (0 <= position && position < axis->buckets), "a listed label")) return;
        if (found) buckets[count++] = position + 1;
    }
    qsort(buckets, (size_t)count, sizeof *buckets, by_bucket);
    buckets[count] = axis->buckets;
    axis->cuts = axis->blurs = count < named && PyDict_GetItemWithError(positions, Py_None);
    for (int is_whole = 0; is_whole < 2; is_whole++, ends += 2 * (named + 2)) {
        BucketRuns *own = is_whole ? &axis->whole : &axis->touched;
        *own = (BucketRuns){0, ends, ends + named + 2};
        add_bucket_run(own, 0, null);
        add_buckets(axis, buckets, count + (axis->cuts && is_whole == inverted), inverted, own);
    }
}

/* From (column, positions of labels or None, low, high, rows_before). */
static Axis read_axis(PyObject *fields, PyObject *regions, const Boxes *box, Arena *arena) {
    Axis axis = {.place = -1};
    PyObject *column, *positions, *low, *high, *rows_before;
    if (!PyArg_ParseTuple(fields, "O!OOOO", &PyLong_Type, &column, &positions, &low, &high, &rows_before))
        return axis;
    for (Index j = 0; j < box->width; j++)
        if (box->columns[j].position == PyLong_AsSsize_t(column)) axis.place = j;
    if (axis.place < 0) return axis;
    if (positions != Py_None) {
        PyObject *region = PyDict_GetItemWithError(regions, column);
        if (!require(region && PyDict_Check(positions), "labels")) return axis;
        axis.buckets = PyDict_Size(positions);
        reach_labels(region, positions, arena, &axis);
        return axis;
    }
    axis.low = items_of(low, INT64, ANY_COUNT, &axis.buckets);
    axis.high = items_of(high, INT64, axis.buckets, NULL);
    axis.rows_before = items_of(rows_before, INT64, axis.buckets + 2, NULL);
    Index room = box->columns[axis.place].starts[1] + 1;
    int64_t *ends = TAKE(arena, 4 * room, int64_t);
    if (PyErr_Occurred() || !ends) return axis;
    axis.whole = (BucketRuns){0, ends, ends + room};
    axis.touched = (BucketRuns){0, ends + 2 * room, ends + 3 * room};
    reach_keys(box->columns + axis.place, &axis);
    return axis;
}

/* From (axes, numbers, cells, extremes by column, is_summed, is_limiting, power). Each of the axes is its
   place among all, and those of two earlier margins on it alone, or -1. */
static void read_fields(PyObject *fields, Axis *axes, Index axis_count, const RakedBox *rake, Margin *first,
                        Margin *margin) {
    PyObject *own_axes, *numbers, *cells[4], *extremes;
    int is_summed, is_limiting;
    if (!PyArg_ParseTuple(fields, "O!O(OOOO)O!ppi", &PyTuple_Type, &own_axes, &numbers, cells, cells + 1,
                          cells + 2, cells + 3, &PyDict_Type, &extremes, &is_summed, &is_limiting,
                          &margin->power))
        return;
    Index width = margin->width = PyTuple_Size(own_axes), combinations = 1;
    margin->is_summed = is_summed;
    margin->is_limiting = is_limiting;
    margin->numbers = items_of(numbers, INT64, ANY_COUNT, &margin->groups);
    for (int f = 0; f < 4; f++) margin->cells[f] = items_of(cells[f], FLOAT64, margin->groups + 1, NULL);
    margin->axes = TAKE(rake->arena, width, Axis *);
    margin->finest = TAKE_ZEROS(rake->arena, width, Margin *);
    margin->alone = TAKE_ZEROS(rake->arena, width, Margin *);
    margin->extremes = TAKE_ZEROS(rake->arena, rake->box->width, const double *);
    if (rake->arena->failed ||
        !require(width > 0 && width <= MOST_AXES && is_summed <= rake->box->has_measure,
                 "a margin of the box"))
        return;
    for (Index a = 0; a < width; a++) {
        Py_ssize_t axis, finest, alone;
        if (!PyArg_ParseTuple(PyTuple_GetItem(own_axes, a), "nnn", &axis, &finest, &alone) ||
            !require(0 <= axis && axis < axis_count && axes[axis].place >= 0, "an axis of the box"))
            return;
        margin->axes[a] = axes + axis;
        combinations = product_of(combinations, axes[axis].buckets + 1);
        if (finest < 0) continue;
        if (!require(0 <= alone && greatest_index(finest, alone) < margin - first && first[finest].width == 1,
                     "earlier margins"))
            return;
        margin->finest[a] = first + finest;
        margin->alone[a] = first + alone;
    }
    require(combinations <= MOST_COMBINATIONS, "fewer buckets");
    PyObject *column, *table;
    for (Py_ssize_t cursor = 0; PyDict_Next(extremes, &cursor, &column, &table);)
        for (Index j = 0; j < rake->box->width; j++)
            if (rake->box->columns[j].position == PyLong_AsSsize_t(column))
                margin->extremes[j] = items_of(table, FLOAT64, 2 * (margin->groups + 1), NULL);
}

/* What the raking depends on: the measure or -1, a bit for each axis that blurs, and the columns that filter.
 */
static PyObject *key_of(const RakedBox *rake, const Axis *axes, Index axis_count) {
    const Boxes *box = rake->box;
    unsigned long long blurs = 0;
    for (Index a = 0; a < axis_count; a++) blurs |= (unsigned long long)axes[a].blurs << a;
    PyObject *filters = PyFrozenSet_New(NULL);
    for (Index j = 0; filters && j < box->width; j++) {
        bool is_measure = box->has_measure && j == box->width - 1;
        const Binned *own = rake->binned + j;
        if (is_measure ? own->holds_every_number : own->sure_rows >= rake->part->rows) continue;
        PyObject *position = PyLong_FromSsize_t(box->columns[j].position);
        if (!position || PySet_Add(filters, position)) Py_CLEAR(filters);
        Py_XDECREF(position);
    }
    Py_ssize_t measure = box->has_measure ? box->columns[box->width - 1].position : -1;
    return filters ? Py_BuildValue("nKN", measure, blurs, filters) : NULL;
}

bool rake_regions(const Part *part, PyObject *totals, PyObject *regions, const Boxes *box, Arena *arena,
                  double *figures) {
    PyObject *axis_indexes, *raking_for, *readings;
    if (!PyArg_ParseTuple(totals, "O!O", &PyTuple_Type, &axis_indexes, &raking_for)) return false;
    Index axis_count = PyTuple_Size(axis_indexes);
    Axis *axes = TAKE(arena, axis_count, Axis);
    RakedBox rake = {part, box, TAKE(arena, box->width, Binned), arena};
    bool is_totalled = false;
    require(axis_count <= MOST_AXES, "fewer axes");
    for (Index a = 0; a < axis_count && !PyErr_Occurred() && !arena->failed; a++) {
        axes[a] = read_axis(PyTuple_GetItem(axis_indexes, a), regions, box, arena);
        is_totalled |= axes[a].place >= 0;
    }
    if (PyErr_Occurred() || arena->failed || !is_totalled) return false;
    for (Index j = 0; j < box->width; j++)
        rake.binned[j] =
            marginal_selection(part->columns + box->columns[j].position, box->columns + j, arena);
    PyObject *key = key_of(&rake, axes, axis_count),
             *found = key ? PyObject_CallObject(raking_for, key) : NULL;
    Py_ssize_t covering;
    if (found && PyArg_ParseTuple(found, "O!n", &PyTuple_Type, &readings, &covering)) {
        Raking raking = {PyTuple_Size(readings), TAKE_ZEROS(arena, PyTuple_Size(readings), Margin), NULL};
        require(covering < raking.count, "a margin that covers");
        for (Index m = 0; m < raking.count && !PyErr_Occurred() && !arena->failed; m++)
            read_fields(PyTuple_GetItem(readings, m), axes, axis_count, &rake, raking.margins,
                        raking.margins + m);
        if (!PyErr_Occurred() && !arena->failed) {
            raking.covering = covering < 0 ? NULL : raking.margins + covering;
            Py_BEGIN_ALLOW_THREADS
            rake_box(&rake, &raking, figures);
            Py_END_ALLOW_THREADS
        }
    }
    Py_XDECREF(key);
    Py_XDECREF(found);
    return true;
}
