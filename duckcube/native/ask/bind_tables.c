#include "ask/bind_tables.h"

static const char NAME[] = "duckcube tables";

static void free_tables(Tables *tables) {
    Py_XDECREF(tables->sources);
    Py_XDECREF(tables->held);
    arena_free(&tables->arena);
    free(tables);
}

static void free_capsule(PyObject *capsule) { free_tables(tables_of(capsule)); }

Tables *tables_of(PyObject *capsule) { return PyCapsule_GetPointer(capsule, NAME); }

static void *cleared(Tables *tables, size_t item_size) {
    void *memory = arena_zeros(&tables->arena, tables->width, item_size);
    return memory ? memory : PyErr_NoMemory();
}

static Tables *new_tables(PyObject *sources, PyObject *arguments) {
    Tables *tables = calloc(1, sizeof *tables);
    if (!tables) return (Tables *)PyErr_NoMemory();
    tables->width = PyTuple_Size(sources);
    tables->sources = Py_NewRef(sources);
    tables->held = Py_BuildValue("[O]", arguments);
    tables->labels = cleared(tables, sizeof(Labels));
    return tables;
}

static PyObject *as_capsule(Tables *tables) {
    PyObject *capsule = PyErr_Occurred() ? NULL : PyCapsule_New(tables, NAME, free_capsule);
    if (!capsule) free_tables(tables);
    return capsule;
}

static PyObject *part_tables(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *sources, *sizes, *pairs, *correlations;
    double rows;
    if (!PyArg_ParseTuple(arguments, "O!dOOO", &PyTuple_Type, &sources, &rows, &sizes, &pairs, &correlations))
        return NULL;
    Tables *tables = new_tables(sources, arguments);
    if (!tables) return NULL;
    Part *part = &tables->part;
    Index ends = 0;
    *part = (Part){.width = tables->width, .rows = rows, .columns = cleared(tables, sizeof(Column))};
    part->sizes = items_of(sizes, FLOAT64, ANY_COUNT, &part->subclusters);
    part->pair_ends = items_of(pairs, INT64, ANY_COUNT, &ends);
    part->pairs = ends / 2;
    part->correlations = items_of(correlations, FLOAT64, product_of(part->pairs, part->subclusters), NULL);
    require(part->subclusters < INT32_MAX, "fewer subclusters");
    require_indices(part->pair_ends, INT64, ends, part->width, "pairs of the part's columns");
    return as_capsule(tables);
}

static PyObject *outlier_tables(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *sources;
    Py_ssize_t rows;
    if (!PyArg_ParseTuple(arguments, "O!n", &PyTuple_Type, &sources, &rows)) return NULL;
    Tables *tables = new_tables(sources, arguments);
    if (!tables) return NULL;
    require(0 <= rows && rows < INT32_MAX, "fewer rows");
    tables->outlier_rows = rows;
    tables->outliers = cleared(tables, sizeof(OutlierColumn));
    return as_capsule(tables);
}

/* A column's attribute, held for as long as the tables are. Python may run other threads meanwhile. */
static PyObject *attribute(Tables *tables, Index position, const char *name) {
    if (PyErr_Occurred()) return NULL;
    PyObject *value = PyObject_GetAttrString(PyTuple_GetItem(tables->sources, position), name);
    bool is_held = value && !PyList_Append(tables->held, value);
    Py_XDECREF(value);
    return is_held ? value : NULL;
}

static void fetch_table(Tables *tables, Index position, const char *name, Index count, const double **table) {
    if (*table) return;
    const double *found = items_of(attribute(tables, position, name), FLOAT64, count, NULL);
    if (found && !*table) *table = found;
}

static Labels fetch_labels(Tables *tables, Index position) {
    Labels labels = {0};
    PyObject *found = attribute(tables, position, "label_keys"), *low;
    long long keys, first, spare;
    if (!found || found == Py_None ||
        !PyArg_ParseTuple(found, "O!OLLL", &PyDict_Type, &labels.positions, &low, &keys, &first, &spare))
        return labels;
    labels.low = items_of(low, INT64, ANY_COUNT, &labels.listed);
    require(0 <= first && first <= keys && 0 <= spare && spare <= keys - first,
            "unlisted keys among the keys");
    require_indices(labels.low, INT64, labels.listed, keys, "labels among the keys");
    labels.keys = keys;
    labels.first_unlisted = first;
    labels.spare_keys = spare;
    return labels;
}

static Column fetch_marginal(Tables *tables, Index position) {
    Column column = {0};
    PyObject *marginal = attribute(tables, position, "flat_marginal"), *arrays[9];
    int kind;
    long long grid;
    if (!marginal ||
        !PyArg_ParseTuple(marginal, "iLdddOOOOOOOOO", &kind, &grid, &column.keys_per_unit, &column.total,
                          &column.finite_rows, arrays, arrays + 1, arrays + 2, arrays + 3, arrays + 4,
                          arrays + 5, arrays + 6, arrays + 7, arrays + 8))
        return column;
    Index edges = 0;
    column.kind = (KeyKind)kind;
    column.grid = grid;
    column.low = items_of(arrays[0], INT64, ANY_COUNT, &column.bins);
    column.high = items_of(arrays[1], INT64, column.bins, NULL);
    column.cell_of_bin = items_of(arrays[2], INT64, column.bins + 1, NULL);
    column.edge_bins = items_of(arrays[3], INT64, ANY_COUNT, &edges);
    column.rows_before_bin = items_of(arrays[4], FLOAT64, column.bins + 1, NULL);
    column.rows_before_edge = items_of(arrays[5], FLOAT64, edges, NULL);
    column.sum_before_bin = items_of(arrays[6], FLOAT64, column.bins + 1, NULL);
    column.ends = items_of(arrays[7], FLOAT64, 2 * column.bins, NULL);
    column.shapes = items_of(arrays[8], FLOAT64, 4 * column.bins, NULL);
    column.cells = edges - 1;
    require(kind != EXACT_KEYS || grid > 0 || !column.bins, "a lattice");
    require_indices(column.cell_of_bin, INT64, column.bins + 1, column.cells, "bins in the marginal's cells");
    require_indices(column.edge_bins, INT64, edges, column.bins + 1, "edges among the marginal's bins");
    return column;
}

static OutlierColumn fetch_outliers(Tables *tables, Index position) {
    OutlierColumn column = {0};
    column.keys = items_of(attribute(tables, position, "distinct"), INT64, ANY_COUNT, &column.distinct);
    column.ranks = items_of(attribute(tables, position, "ranks"), INT32, tables->outlier_rows, NULL);
    require(column.distinct < INT32_MAX, "fewer values");
    require_indices(column.ranks, INT32, tables->outlier_rows, column.distinct + 1, "ranks among the values");
    return column;
}

static bool has_keys(const Tables *tables, Index position) {
    return tables->outliers ? tables->outliers[position].ranks != NULL
                            : tables->part.columns[position].cells > 0;
}

bool fetch_keys(Tables *tables, Index position) {
    if (!require(0 <= position && position < tables->width, "a column of the model")) return false;
    if (has_keys(tables, position)) return true;
    Labels labels = fetch_labels(tables, position);
    OutlierColumn outliers = tables->outliers ? fetch_outliers(tables, position) : (OutlierColumn){0};
    Column marginal = tables->outliers ? (Column){0} : fetch_marginal(tables, position);
    if (PyErr_Occurred()) return false;
    if (has_keys(tables, position)) return true; /* another thread was quicker, and may be reading them */
    tables->labels[position] = labels;
    if (tables->outliers) tables->outliers[position] = outliers;
    else tables->part.columns[position] = marginal;
    return true;
}

bool fetch_for(Tables *tables, const Boxes *boxes, Purpose purpose) {
    Index k = tables->part.subclusters;
    for (Index j = 0; j < boxes->width; j++) {
        Index position = boxes->columns[j].position;
        bool is_measure = boxes->has_measure && j == boxes->width - 1;
        if (!fetch_keys(tables, position)) return false;
        if (tables->outliers) {
            if (is_measure)
                fetch_table(tables, position, "numbers", tables->outlier_rows,
                            &tables->outliers[position].numbers);
            continue;
        }
        if (purpose == FOR_ESTIMATES && boxes->width == 1) break; /* the marginal alone answers */
        Column *own = tables->part.columns + position;
        if (!own->occupied) {
            Index words = product_of(own->cells, words_for(k));
            const uint64_t *found = items_of(attribute(tables, position, "occupied"), INT64, words, NULL);
            if (!own->occupied) own->occupied = found;
        }
        Index one = product_of(own->cells + 1, k), two = product_of(2, one);
        if (purpose == FOR_GUARANTEES) {
            fetch_table(tables, position, "limits", two, &own->limits);
            if (is_measure) fetch_table(tables, position, "values", 4 * k, &own->values);
            if (is_measure)
                fetch_table(tables, position, "bin_limits", 4 * (own->bins + 1), &own->bin_limits);
        } else if (purpose == FOR_ERROR_TERMS) {
            fetch_table(tables, position, "shares", one, &own->shares);
            if (is_measure) fetch_table(tables, position, "moments", two, &own->moments);
            if (is_measure) fetch_table(tables, position, "scale", 2, &own->scale);
        } else {
            fetch_table(tables, position, "shares", one, &own->shares);
            if (is_measure) fetch_table(tables, position, "sums", two, &own->sums);
        }
    }
    return !PyErr_Occurred();
}

PyMethodDef table_methods[] = {
    {"part_tables", part_tables, METH_VARARGS, "(columns, rows, sizes, pairs, correlations) -> tables"},
    {"outlier_tables", outlier_tables, METH_VARARGS, "(columns, rows) -> tables"},
    {0},
};
