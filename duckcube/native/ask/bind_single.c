/* One condition, straight from Python's own objects, since making arrays of it would cost more than the
   answer. Twins: `pack` in values/boxes.py, and Model.totals. */
#include "ask/bind_rake.h"

static const double NOISE = 1e-12; /* as in mixture/estimator.py */

typedef struct {
    int64_t starts[2], *low, *high;
    uint8_t null;
} Spans;

/* The measure, and the least and greatest keys of its finite values. */
typedef struct {
    Py_ssize_t position;
    long long least, greatest;
} Measure;

static void add_span(Spans *spans, int64_t low, int64_t high) {
    if (low > high) return;
    spans->low[spans->starts[1]] = low;
    spans->high[spans->starts[1]++] = high;
}

/* Edges may lie beyond 64 bits, where no key of these tables does. */
static void add_key_spans(PyObject *edges, bool inverted, int64_t least, int64_t greatest, Spans *spans) {
    int64_t low = least;
    bool inside = inverted;
    for (Index e = 0; edges && e < PyTuple_Size(edges); e++, inside = !inside) {
        int overflow;
        int64_t edge = PyLong_AsLongLongAndOverflow(PyTuple_GetItem(edges, e), &overflow);
        if (PyErr_Occurred()) return;
        if (overflow > 0 || (!overflow && edge > greatest)) break;
        if (overflow || edge <= least) continue;
        if (inside) add_span(spans, low, edge - 1);
        low = edge;
    }
    if (inside) add_span(spans, low, greatest);
}

static int by_key(const void *one, const void *other) {
    int64_t a = *(const int64_t *)one, b = *(const int64_t *)other;
    return (a > b) - (a < b);
}

/* Each pair of edges is a label and the next possible string. Returns false if one holds several labels. */
static bool add_label_spans(PyObject *edges, bool inverted, const Labels *labels, Arena *arena,
                            Spans *spans) {
    Index named = PyTuple_Size(edges) / 2, count = 0;
    int64_t *keys = TAKE(arena, named, int64_t), unlisted = 0, next = 0;
    for (Index e = 0; keys && e < named; e++) {
        PyObject *label = PyTuple_GetItem(edges, 2 * e);
        if (PyUnicode_GetLength(label) + 1 != PyUnicode_GetLength(PyTuple_GetItem(edges, 2 * e + 1)))
            return false;
        PyObject *found = PyDict_GetItemWithError(labels->positions, label);
        Index position = found ? PyLong_AsSsize_t(found) : 0;
        if (!require(!found || (0 <= position && position < labels->listed), "a listed label")) return false;
        if (found) keys[count++] = labels->low[position];
        else if (unlisted < labels->spare_keys) keys[count++] = labels->first_unlisted + unlisted++;
    }
    if (!keys) return false;
    qsort(keys, (size_t)count, sizeof *keys, by_key);
    for (Index i = 0; i < count; next = keys[i++] + 1)
        add_span(spans, inverted ? next : keys[i], keys[i] - inverted);
    if (inverted) add_span(spans, next, labels->keys - 1);
    return true;
}

/* From a Region. Without one, the column is a measure that the box does not constrain. */
static bool read_region(Tables *tables, Index position, PyObject *region, Measure measure, Arena *arena,
                        Selections *own) {
    PyObject *edges = NULL;
    int inverted = true, null = false;
    if (!fetch_keys(tables, position)) return false;
    if (region && !PyArg_ParseTuple(region, "O!pp", &PyTuple_Type, &edges, &inverted, &null)) return false;
    Index room = (edges ? PyTuple_Size(edges) / 2 : 0) + 1;
    Spans *spans = TAKE(arena, 1, Spans);
    int64_t *ends = TAKE(arena, 2 * room, int64_t);
    if (arena->failed) return false;
    bool is_measure = position == measure.position;
    *spans = (Spans){{0, 0}, ends, ends + room, null && !is_measure};
    *own = (Selections){position, 1, spans->starts, spans->low, spans->high, &spans->null, NULL};
    const Labels *labels = tables->labels + position;
    if (edges && labels->positions) return add_label_spans(edges, inverted, labels, arena, spans);
    add_key_spans(edges, inverted, is_measure ? measure.least : INT64_MIN,
                  is_measure ? measure.greatest : INT64_MAX, spans);
    return !PyErr_Occurred();
}

/* The four figures of `estimate`, for a dict of Regions by position. `rollups` may be None. */
static bool estimate_box(Tables *tables, PyObject *rollups, PyObject *box, Measure measure, Arena *arena,
                         double *figures) {
    if (!require(PyDict_Check(box), "a box")) return false;
    Index room = PyDict_Size(box), width = 0;
    Selections *each = TAKE(arena, room + 1, Selections);
    PyObject *key, *region, *measured = NULL;
    for (Py_ssize_t cursor = 0; each && width < room && PyDict_Next(box, &cursor, &key, &region);) {
        Index position = PyLong_AsSsize_t(key);
        if (position >= 0 && position == measure.position) measured = region;
        else if (!read_region(tables, position, region, measure, arena, each + width++)) return false;
    }
    if (!each) return false;
    if (measure.position >= 0 &&
        !read_region(tables, measure.position, measured, measure, arena, each + width++))
        return false;
    if (!width) {
        figures[0] = tables->outliers ? (double)tables->outlier_rows : tables->part.rows;
        return true;
    }
    Boxes boxes = {1, width, each, measure.position >= 0};
    if (!fetch_for(tables, &boxes, FOR_ESTIMATES)) return false;
    bool is_raked = rollups != Py_None && !tables->outliers &&
                    rake_regions(&tables->part, rollups, box, &boxes, arena, figures);
    if (PyErr_Occurred() || arena->failed) return false;
    if (is_raked) return true;
    Py_BEGIN_ALLOW_THREADS
    if (tables->outliers) aggregate_outliers(tables->outliers, tables->outlier_rows, &boxes, arena, figures);
    else estimate(&tables->part, &boxes, arena, figures);
    Py_END_ALLOW_THREADS
    return !arena->failed;
}

/* The end of `estimate_part`, in place. */
static void settle(double part_rows, bool has_measure, double *sums) {
    double whole = rint(sums[0]), least = sums[2], greatest = sums[3];
    double count = greater(fabs(sums[0] - whole) <= lesser(NOISE * part_rows, 1e-3) ? whole : sums[0], 0);
    sums[0] = !has_measure || least <= greatest ? count : 0;
    sums[1] = has_measure && sums[0] > 0 ? lesser(greater(sums[1], count * least), count * greatest) : 0;
}

static PyObject *totals(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *members, *condition, *capsule, *rollups;
    Measure measure;
    if (!PyArg_ParseTuple(arguments, "O!O!(nLL)", &PyTuple_Type, &members, &PyList_Type, &condition,
                          &measure.position, &measure.least, &measure.greatest))
        return NULL;
    double rows = 0, total = 0;
    for (Index t = 0; t < PyTuple_Size(members); t++) {
        if (!PyArg_ParseTuple(PyTuple_GetItem(members, t), "OO", &capsule, &rollups)) return NULL;
        Tables *tables = tables_of(capsule);
        if (!tables) return NULL;
        double sums[4] = {0, 0, INFINITY, -INFINITY};
        for (Index b = 0; b < PyList_Size(condition); b++) {
            Arena arena = {0};
            double figures[4] = {0};
            if (!estimate_box(tables, rollups, PyList_GetItem(condition, b), measure, &arena, figures))
                return conclude(&arena, Py_NewRef(Py_None));
            arena_free(&arena);
            sums[0] += figures[0];
            sums[1] += figures[1];
            sums[2] = lesser(sums[2], figures[2]);
            sums[3] = greater(sums[3], figures[3]);
        }
        if (!tables->outliers) settle(tables->part.rows, measure.position >= 0, sums);
        rows += sums[0];
        total += sums[1];
    }
    return Py_BuildValue("dd", rows, total);
}

PyMethodDef single_methods[] = {
    {"totals", totals, METH_VARARGS,
     "(tables with rollups, condition, measure) -> (rows, total), or None if it takes arrays"},
    {0},
};
