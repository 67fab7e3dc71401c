/* A model's tables, as the kernels hold them. Each is fetched from its Python object, and checked, when a
   question first needs it. */
#pragma once

#include "binding.h"

#include "ask/ask.h"

/* How one column's labels become keys: LabelKeys in ask/spans.py. */
typedef struct {
    PyObject *positions; /* a dict; NULL for an ordered column */
    const int64_t *low;  /* by position */
    Index listed;
    int64_t keys, first_unlisted, spare_keys;
} Labels;

/* A part's clustered rows, or the rows that are kept whole. */
typedef struct {
    Index width;
    PyObject *sources; /* a tuple: each column's ColumnTables or WholeColumn */
    PyObject *held;    /* a list of whatever has been fetched from them */
    Labels *labels;
    Part part;
    WholeColumn *whole; /* NULL in a part */
    Index whole_rows;
    Arena arena;
} Tables;

typedef enum { TO_ESTIMATE, TO_GUARANTEE, TO_DOUBT } Purpose;

/* From what `part_tables` or `whole_tables` returned; or NULL, with an exception. */
Tables *tables_of(PyObject *capsule);
/* Each returns false, with an exception, if it cannot fetch what is needed. */
bool fetch_keys(Tables *tables, Index position);
bool fetch_for(Tables *tables, const Boxes *boxes, Purpose purpose);
