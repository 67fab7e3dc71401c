#include "binding.h"

#include "learn/learn.h"

/* Where some runs end. Each has from 0 to `longest` items. */
static bool require_ends(const int64_t *ends, Index count, Index longest) {
    for (Index i = 0, start = 0; i < count && !PyErr_Occurred(); start = ends[i++])
        require(start <= ends[i] && ends[i] - start <= longest, "runs in order, and none too long");
    return !PyErr_Occurred();
}

static void require_codes(const int16_t *codes, Index columns, Index n, const int64_t *first_code) {
    require_ends(first_code, columns + 1, INT16_MAX);
    for (Index j = 0; j < columns && !PyErr_Occurred(); j++)
        require_indices(codes + j * n, INT16, n, first_code[j + 1] - first_code[j],
                        "codes that are in the table");
}

static PyObject *call_covariances(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *table, *first_codes, *first_features, *codes, *group_ends, *listed, *result;
    if (!PyArg_ParseTuple(arguments, "OOOOOOO", &table, &first_codes, &first_features, &codes, &group_ends,
                          &listed, &result))
        return NULL;
    Features features = {0};
    Index edges = 0, values = 0, groups = 0;
    features.first_code = items_of(first_codes, INT64, ANY_COUNT, &edges);
    features.first_feature = items_of(first_features, INT64, edges, NULL);
    features.codes = items_of(codes, INT16, ANY_COUNT, &values);
    const int64_t *ends = items_of(group_ends, INT64, ANY_COUNT, &groups);
    if (!require(edges > 1 && groups > 0, "a column and a group")) return NULL;
    features.columns = edges - 1;
    features.rows = values / features.columns;
    require_codes(features.codes, features.columns, features.rows, features.first_code);
    require_ends(features.first_feature, edges, INT16_MAX);
    require_ends(ends, groups, MOST_COVARYING_ROWS);
    Index width = features.first_feature[edges - 1],
          entries = product_of(features.first_code[edges - 1], width);
    require(width % FEATURE_LANES == 0, "padded features");
    features.table = items_of(table, INT32, entries, NULL);
    for (Index i = 0; features.table && i < entries; i++)
        if (llabs(features.table[i]) > LARGEST_FEATURE) require(false, "smaller features");
    const int64_t *rows = items_of(listed, INT64, ends[groups - 1], NULL);
    float *out = writable_items_of(result, FLOAT32, product_of(groups, product_of(width, width)), NULL);
    if (!require_indices(rows, INT64, ends[groups - 1], features.rows, "rows that have codes")) return NULL;
    Arena arena = {0};
    Py_BEGIN_ALLOW_THREADS
    covariances(&features, groups, ends, rows, &arena, out);
    Py_END_ALLOW_THREADS
    return conclude(&arena, Py_NewRef(Py_None));
}

static PyObject *call_likeliest(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *tables, *first_codes, *coded, *grouped, *result;
    if (!PyArg_ParseTuple(arguments, "O!OOOO", &PyTuple_Type, &tables, &first_codes, &coded, &grouped,
                          &result))
        return NULL;
    Index groups = PyTuple_Size(tables), ends = 0, n = 0;
    const int64_t *first_code = items_of(first_codes, INT64, ANY_COUNT, &ends);
    int64_t *best = writable_items_of(result, INT64, ANY_COUNT, &n);
    if (!require(groups > 0 && ends > 1, "a table and a column")) return NULL;
    Index columns = ends - 1, rows = first_code[columns];
    if (!require(0 < rows && rows < INT32_MAX, "codes")) return NULL;
    const int16_t *codes = items_of(coded, INT16, product_of(columns, n), NULL);
    const int64_t *group = grouped == Py_None ? NULL : items_of(grouped, INT64, n, NULL);
    require_codes(codes, columns, n, first_code);
    if (group) require_indices(group, INT64, n, groups, "groups that have scores");

    Arena arena = {0};
    int64_t *widths = TAKE(&arena, groups, int64_t);
    const int16_t **each = TAKE(&arena, groups, const int16_t *),
                  **room = TAKE(&arena, columns, const int16_t *);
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
    const int64_t *cut = items_of(cutting, INT64, ANY_COUNT, &cuts),
                  *keys = items_of(given, INT64, ANY_COUNT, &n);
    int16_t *bin = writable_items_of(result, INT16, n, NULL);
    if (!require(cuts <= INT16_MAX, "fewer cuts")) return NULL;
    Py_BEGIN_ALLOW_THREADS
    find_bins(cuts, cut, n, keys, bin);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *call_look_up(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *entries, *indices, *result;
    if (!PyArg_ParseTuple(arguments, "OOO", &entries, &indices, &result)) return NULL;
    Index size = 0, n = 0;
    const int16_t *table = items_of(entries, INT16, ANY_COUNT, &size);
    const int16_t *index = items_of(indices, INT16, ANY_COUNT, &n);
    int16_t *found = writable_items_of(result, INT16, n, NULL);
    if (!require_indices(index, INT16, n, size, "entries of the table")) return NULL;
    Py_BEGIN_ALLOW_THREADS
    look_up(table, n, index, found);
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
    int64_t *low = writable_items_of(lows, INT64, bins, NULL),
            *high = writable_items_of(highs, INT64, bins, NULL);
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
    Index n = 0;
    const double *values = items_of(given, FLOAT64, ANY_COUNT, &n);
    const int16_t *group = items_of(grouped, INT16, n, NULL);
    require(n < INT32_MAX && groups <= INT16_MAX + 1, "fewer values and groups");
    if (!require_indices(group, INT16, n, groups, "groups that have a sum")) return NULL;
    Arena arena = {0};
    Index lowest = 0, digits = 2;
    int64_t *sums;
    Py_BEGIN_ALLOW_THREADS
    sums = TAKE_ZEROS(&arena, groups * digits, int64_t);
    if (sums && !add_wholes(n, values, group, sums)) {
        Index first, after;
        find_digits(n, values, &first, &after);
        lowest = first * DIGIT_BITS - 1074;
        digits = after - first;
        sums = TAKE_ZEROS(&arena, groups * digits, int64_t);
        if (sums) add_digits(n, values, group, first, digits, sums);
    }
    Py_END_ALLOW_THREADS
    Index bytes = groups * digits * (Index)sizeof *sums;
    return conclude(&arena, sums ? Py_BuildValue("ny#", lowest, (char *)sums, bytes) : NULL);
}

static PyObject *call_raise_scores(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *given, *skipped, *scores;
    int are_floats;
    long long median;
    double deviation;
    if (!PyArg_ParseTuple(arguments, "OOpLdO", &given, &skipped, &are_floats, &median, &deviation, &scores))
        return NULL;
    Index n = 0;
    const int64_t *keys = items_of(given, INT64, ANY_COUNT, &n);
    const uint8_t *left_out = items_of(skipped, UINT8, n, NULL);
    double *score = writable_items_of(scores, FLOAT64, n, NULL);
    if (PyErr_Occurred()) return NULL;
    Py_BEGIN_ALLOW_THREADS
    raise_scores(n, keys, left_out, are_floats, median, deviation, score);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *call_sum_marked(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *masks, *chosen, *marked, *given, *result;
    Py_ssize_t rows, queries, terms;
    if (!PyArg_ParseTuple(arguments, "OnO(nn)OOO", &masks, &rows, &chosen, &queries, &terms, &marked, &given,
                          &result))
        return NULL;
    Marks marks = {.queries = queries, .terms = terms};
    const uint64_t *valued = items_of(marked, INT64, ANY_COUNT, &marks.words);
    const double *values = items_of(given, FLOAT64, product_of(marks.words, 64), NULL);
    marks.masks = items_of(masks, INT64, product_of(rows, marks.words), NULL);
    marks.chosen = items_of(chosen, INT64, product_of(queries, terms), NULL);
    double *figures = writable_items_of(result, FLOAT64, product_of(queries, 4), NULL);
    if (!require_indices(marks.chosen, INT64, product_of(queries, terms), rows, "masks that exist"))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    sum_marked(&marks, valued, values, figures);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *call_fold_words(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *given, *result;
    if (!PyArg_ParseTuple(arguments, "OO", &given, &result)) return NULL;
    Index n = 0;
    const uint64_t *words = items_of(given, INT64, ANY_COUNT, &n);
    uint64_t *hashes = writable_items_of(result, INT64, n, NULL);
    if (PyErr_Occurred()) return NULL;
    Py_BEGIN_ALLOW_THREADS
    fold_words(n, words, hashes);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *call_hash_texts(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *given, *text_ends, *result;
    if (!PyArg_ParseTuple(arguments, "OOO", &given, &text_ends, &result)) return NULL;
    Index length = 0, n = 0;
    const uint8_t *octets = items_of(given, UINT8, ANY_COUNT, &length);
    const int64_t *ends = items_of(text_ends, INT64, ANY_COUNT, &n);
    uint64_t *hashes = writable_items_of(result, INT64, n, NULL);
    if (!require_ends(ends, n, length) || !require(!n || ends[n - 1] <= length, "texts within the bytes"))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    hash_texts(n, octets, ends, hashes);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

PyMethodDef learning_methods[] = {
    {"likeliest", call_likeliest, METH_VARARGS, "(tables, first_code, codes, group or None, best)"},
    {"covariances", call_covariances, METH_VARARGS,
     "(table, first_code, first_feature, codes, ends, rows, out)"},
    {"find_bins", call_find_bins, METH_VARARGS, "(cuts, keys, bin)"},
    {"look_up", call_look_up, METH_VARARGS, "(table, index, found)"},
    {"tally_bins", call_tally_bins, METH_VARARGS, "(keys, bin, count, low, high)"},
    {"count_pairs", call_count_pairs, METH_VARARGS, "(row, column, counts, their shape)"},
    {"raise_scores", call_raise_scores, METH_VARARGS,
     "(keys, left_out, are_floats, median, deviation, score)"},
    {"sum_digits", call_sum_digits, METH_VARARGS, "(values, group, groups) -> (lowest power of two, digits)"},
    {"sum_marked", call_sum_marked, METH_VARARGS,
     "(masks, how many, chosen, its shape, valued, values, figures)"},
    {"fold_words", call_fold_words, METH_VARARGS, "(words, hashes)"},
    {"hash_texts", call_hash_texts, METH_VARARGS, "(bytes, each text's end, hashes)"},
    {0},
};
