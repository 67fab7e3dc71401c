/* Between Python and the kernels. Every length and index that a kernel will follow is checked here, so
   no array, however wrong, can make one read or write out of bounds. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "common.h"

typedef enum { UINT8, INT16, INT32, INT64, FLOAT32, FLOAT64 } ItemType;
enum { ANY_COUNT = -1 };

/* Each of these does nothing once an exception is set, so a binding checks for one after its last call. */

/* The memory of a C-contiguous array of `count` items, or of any number, which is put in `*found`.
   It lasts as long as the array, which the caller must hold. */
const void *items_of(PyObject *array, ItemType type, Index count, Index *found);
void *writable_items_of(PyObject *array, ItemType type, Index count, Index *found);
/* Raises ValueError unless the condition holds. Returns whether all is well. */
bool require(bool condition, const char *what);
/* The same unless each index is at least 0 and below `limit`. */
bool require_indices(const void *indices, ItemType type, Index count, Index limit, const char *what);
/* The product of two lengths, which must not overflow. */
Index product_of(Index one, Index other);

/* Frees the arena. Returns `result`, or NULL if an exception is set or memory ran out. */
PyObject *conclude(Arena *arena, PyObject *result);

extern PyMethodDef table_methods[], batch_methods[], single_methods[], learning_methods[];
