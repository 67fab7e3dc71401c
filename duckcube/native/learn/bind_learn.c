/* Called from learn/kernels.py. */
#include "binding.h"

#include "learn/learn.h"

static PyObject *call_likeliest(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *tables, *first_codes, *coded, *grouped, *result;
    if (!PyArg_ParseTuple(arguments, "O!OOOO", &PyTuple_Type, &tables, &first_codes, &coded, &grouped, &result))
        return NULL;
    Index groups = PyTuple_Size(tables), ends = 0, n = 0;
    const int64_t *first_code = items_of(first_codes, INT64, ANY_COUNT, &ends);
    int64_t *best = writable_items_of(result, INT64, ANY_COUNT, &n);
    if (!require(groups > 0 && ends > 1, "a table and a column")) return NULL;
    Index columns = ends - 1, rows = first_code[columns];
    if (!require(0 < rows && rows < INT32_MAX, "codes")) return NULL;
    const int16_t *codes = items_of(coded, INT16, product_of(columns, n), NULL);
    const int64_t *group = grouped == Py_None ? NULL : items_of(grouped, INT64, n, NULL);
    require_indices(first_code, INT64, ends, rows + 1, "columns among the rows of scores");
    for (Index j = 0; j < columns && !PyErr_Occurred(); j++)
        require_indices(codes + j * n, INT16, n, first_code[j + 1] - first_code[j], "codes that have scores");
    if (group) require_indices(group, INT64, n, groups, "groups that have scores");

    Arena arena = {0};
    int64_t *widths = TAKE(&arena, groups, int64_t);
    const int16_t **each = TAKE(&arena, groups, const int16_t *), **room = TAKE(&arena, columns, const int16_t *);
    for (Index g = 0; g < groups && !arena.failed; g++) {
        Index items = 0;
        each[g] = items_of(PyTuple_GetItem(tables, g), INT16, ANY_COUNT, &items);
        widths[g] = items / rows;
        require(0 < widths[g] && widths[g] <= 65536 && widths[g] % SCORE_LANES == 0, "padded scores");
    }
    if (PyErr_Occurred() || arena.failed) return conclude(&arena, NULL);
    Py_BEGIN_ALLOW_THREADS
    likeliest(&(Scores){columns, first_code, widths, each}, n, codes, group, room, best);
    Py_END_ALLOW_THREADS
    return conclude(&arena, Py_NewRef(Py_None));
}

static PyObject *call_find_bins(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *cutting, *given, *result;
    if (!PyArg_ParseTuple(arguments, "OOO", &cutting, &given, &result)) return NULL;
    Index cuts = 0, n = 0;
    const int64_t *cut = items_of(cutting, INT64, ANY_COUNT, &cuts), *keys = items_of(given, INT64, ANY_COUNT, &n);
    int16_t *bin = writable_items_of(result, INT16, n, NULL);
    if (!require(cuts <= INT16_MAX, "fewer cuts")) return NULL;
    Py_BEGIN_ALLOW_THREADS
    find_bins(cuts, cut, n, keys, bin);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *call_tally_bins(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *given, *binned, *counts, *lows, *highs;
    if (!PyArg_ParseTuple(arguments, "OOOOO", &given, &binned, &counts, &lows, &highs)) return NULL;
    Index n = 0, bins = 0;
    const int64_t *keys = items_of(given, INT64, ANY_COUNT, &n);
    const int16_t *bin = items_of(binned, INT16, n, NULL);
    int64_t *count = writable_items_of(counts, INT64, ANY_COUNT, &bins);
    int64_t *low = writable_items_of(lows, INT64, bins, NULL), *high = writable_items_of(highs, INT64, bins, NULL);
    if (!require_indices(bin, INT16, n, bins, "bins that have a tally")) return NULL;
    Py_BEGIN_ALLOW_THREADS
    tally_bins(n, keys, bin, count, low, high);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *call_count_pairs(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *firsts, *seconds, *table;
    Py_ssize_t rows, columns;
    if (!PyArg_ParseTuple(arguments, "OOO(nn)", &firsts, &seconds, &table, &rows, &columns)) return NULL;
    Index n = 0;
    const int64_t *row = items_of(firsts, INT64, ANY_COUNT, &n);
    const int16_t *column = items_of(seconds, INT16, n, NULL);
    int64_t *counts = writable_items_of(table, INT64, product_of(rows, columns), NULL);
    require_indices(row, INT64, n, rows, "rows of the table");
    if (!require_indices(column, INT16, n, columns, "columns of the table")) return NULL;
    Py_BEGIN_ALLOW_THREADS
    count_pairs(n, row, column, columns, counts);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *call_sum_digits(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *given, *grouped;
    Py_ssize_t groups;
    if (!PyArg_ParseTuple(arguments, "OOn", &given, &grouped, &groups)) return NULL;
    Index n = 0, first, after;
    const double *values = items_of(given, FLOAT64, ANY_COUNT, &n);
    const int16_t *group = items_of(grouped, INT16, n, NULL);
    require(n < INT32_MAX && groups <= INT16_MAX + 1, "fewer values and groups");
    if (!require_indices(group, INT16, n, groups, "groups that have a sum")) return NULL;
    Arena arena = {0};
    int64_t *sums;
    Py_BEGIN_ALLOW_THREADS
    find_digits(n, values, &first, &after);
    sums = TAKE(&arena, groups * (after - first), int64_t);
    if (sums) {
        memset(sums, 0, (size_t)(groups * (after - first)) * sizeof *sums);
        add_digits(n, values, group, first, after - first, sums);
    }
    Py_END_ALLOW_THREADS
    Py_ssize_t bytes = groups * (after - first) * (Index)sizeof *sums;
    return conclude(&arena, sums ? Py_BuildValue("ny#", first * DIGIT_BITS - 1074, (char *)sums, bytes) : NULL);
}

static PyObject *call_sum_marked(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *given, *marks;
    if (!PyArg_ParseTuple(arguments, "OO", &given, &marks)) return NULL;
    Index n = 0;
    const double *values = items_of(given, FLOAT64, ANY_COUNT, &n);
    const uint8_t *bits = items_of(marks, UINT8, (n + 7) / 8, NULL);
    if (PyErr_Occurred()) return NULL;
    double figures[3];
    Py_BEGIN_ALLOW_THREADS
    sum_marked(n, values, bits, figures);
    Py_END_ALLOW_THREADS
    return Py_BuildValue("ddd", figures[0], figures[1], figures[2]);
}

PyMethodDef learning_methods[] = {
    {"likeliest", call_likeliest, METH_VARARGS, "(tables, first_code, codes, group or None, best)"},
    {"find_bins", call_find_bins, METH_VARARGS, "(cuts, keys, bin)"},
    {"tally_bins", call_tally_bins, METH_VARARGS, "(keys, bin, count, low, high)"},
    {"count_pairs", call_count_pairs, METH_VARARGS, "(row, column, counts, their shape)"},
    {"sum_digits", call_sum_digits, METH_VARARGS, "(values, group, groups) -> (lowest power of two, digits)"},
    {"sum_marked", call_sum_marked, METH_VARARGS, "(values, bits) -> (count, sum, squares)"},
    {0},
};
