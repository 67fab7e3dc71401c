/* A model's tables, as the kernels hold them. Each is fetched from its Python object, and checked, when a
   question first needs it. */
#pragma once

#include "binding.h"

#include "ask/ask.h"

/* How one column's labels become keys: LabelKeys in values/boxes.py. */
typedef struct {
    PyObject *positions; /* a dict; NULL for an ordered column */
    const int64_t *low;  /* by position */
    Index listed;
    int64_t keys, first_unlisted, spare_keys;
} Labels;

/* A part's clustered rows, or the outliers. */
typedef struct {
    Index width;
    PyObject *sources; /* a tuple: each column's ColumnTables or OutlierColumn */
    PyObject *held;    /* a list of whatever has been fetched from them */
    Labels *labels;
    Part part;
    OutlierColumn *outliers; /* NULL in a part */
    Index outlier_rows;
    Arena arena;
} Tables;

typedef enum { FOR_ESTIMATES, FOR_GUARANTEES, FOR_ERROR_TERMS } Purpose;

/* From what `part_tables` or `outlier_tables` returned; or NULL, with an exception. */
Tables *tables_of(PyObject *capsule);
/* Each returns false, with an exception, if it cannot fetch what is needed. */
bool fetch_keys(Tables *tables, Index position);
bool fetch_for(Tables *tables, const Boxes *boxes, Purpose purpose);
