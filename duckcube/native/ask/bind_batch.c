/* Boxes as arrays: a batch, or a cross-tab. Called from mixture/estimator.py. */
#include "ask/bind_tables.h"

/* From (position, owner, low, high, null, pick or None), where `owner` says which selection has each span. */
static Selections read_selections(PyObject *fields, Index boxes, Arena *arena) {
    Selections own = {0};
    PyObject *owners, *low, *high, *null, *pick;
    Py_ssize_t position;
    Index spans = 0;
    if (!PyArg_ParseTuple(fields, "nOOOOO", &position, &owners, &low, &high, &null, &pick)) return own;
    own.position = position;
    const int64_t *owner = items_of(owners, INT64, ANY_COUNT, &spans);
    own.low = items_of(low, INT64, spans, NULL);
    own.high = items_of(high, INT64, spans, NULL);
    own.null = items_of(null, UINT8, pick == Py_None ? boxes : ANY_COUNT, &own.count);
    if (pick != Py_None) {
        own.pick = items_of(pick, INT64, boxes, NULL);
        require_indices(own.pick, INT64, boxes, own.count, "picks among the selections");
    }
    int64_t *starts = TAKE(arena, own.count + 1, int64_t);
    if (PyErr_Occurred() || !starts) return own;
    Index s = 0;
    for (Index selection = 0; selection < own.count; selection++) {
        starts[selection] = s;
        while (s < spans && owner[s] == selection) s++;
    }
    starts[own.count] = s;
    require(s == spans, "spans in the order of their selections");
    own.starts = starts;
    return own;
}

/* Reads (boxes, whether there is a measure, columns), and fetches the tables that they need. NULL if that
 * fails. */
static Tables *prepare(PyObject *capsule, PyObject *asked, Purpose purpose, Arena *arena, Boxes *boxes) {
    Tables *tables = tables_of(capsule);
    PyObject *columns;
    Py_ssize_t count;
    int has_measure;
    if (!tables || !PyArg_ParseTuple(asked, "npO!", &count, &has_measure, &PyTuple_Type, &columns))
        return NULL;
    Index width = PyTuple_Size(columns);
    Selections *each = TAKE(arena, width, Selections);
    require(count >= 0 && width > 0, "a column");
    require(!tables->outliers || purpose == FOR_ESTIMATES, "a part's tables");
    for (Index j = 0; j < width && !PyErr_Occurred() && !arena->failed; j++) {
        each[j] = read_selections(PyTuple_GetItem(columns, j), count, arena);
        require(!tables->outliers || !each[j].pick, "outliers' boxes without picks");
    }
    *boxes = (Boxes){count, width, each, has_measure};
    return !PyErr_Occurred() && !arena->failed && fetch_for(tables, boxes, purpose) ? tables : NULL;
}

static PyObject *answer(PyObject *arguments, Purpose purpose, Index figures) {
    PyObject *capsule, *asked, *result, *centres = NULL, *filtering = NULL;
    if (!PyArg_ParseTuple(arguments, purpose == FOR_ERROR_TERMS ? "OOOOO" : "OOO", &capsule, &asked, &result,
                          &centres, &filtering))
        return NULL;
    Arena arena = {0};
    Boxes boxes;
    Tables *tables = prepare(capsule, asked, purpose, &arena, &boxes);
    if (!tables) return conclude(&arena, NULL);
    double *out = writable_items_of(result, FLOAT64, product_of(figures, boxes.boxes), NULL);
    const double *centre = centres ? items_of(centres, FLOAT64, boxes.boxes, NULL) : NULL;
    uint8_t *filters =
        filtering ? writable_items_of(filtering, UINT8, product_of(boxes.boxes, boxes.width), NULL) : NULL;
    if (PyErr_Occurred()) return conclude(&arena, NULL);
    Py_BEGIN_ALLOW_THREADS
    if (tables->outliers) aggregate_outliers(tables->outliers, tables->outlier_rows, &boxes, &arena, out);
    else if (purpose == FOR_ESTIMATES) estimate(&tables->part, &boxes, &arena, out);
    else if (purpose == FOR_GUARANTEES) guarantee(&tables->part, &boxes, &arena, out);
    else error_terms(&tables->part, &boxes, centre, &arena, out, filters);
    Py_END_ALLOW_THREADS
    return conclude(&arena, Py_NewRef(Py_None));
}

static PyObject *call_estimate(PyObject *Py_UNUSED(module), PyObject *all) {
    return answer(all, FOR_ESTIMATES, 4);
}
static PyObject *call_guarantee(PyObject *Py_UNUSED(module), PyObject *all) {
    return answer(all, FOR_GUARANTEES, 6);
}
static PyObject *call_error_terms(PyObject *Py_UNUSED(module), PyObject *all) {
    return answer(all, FOR_ERROR_TERMS, 4);
}

PyMethodDef batch_methods[] = {
    {"estimate", call_estimate, METH_VARARGS, "(tables, boxes, out); exact for outliers"},
    {"guarantee", call_guarantee, METH_VARARGS, "(tables, boxes, out)"},
    {"error_terms", call_error_terms, METH_VARARGS, "(tables, boxes, out, centre, filters)"},
    {0},
};
