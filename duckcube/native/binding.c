#include "binding.h"

static const struct {
    const char *codes; /* as the struct module has them */
    Index size;
} ITEMS[] = {{"B?", 1}, {"h", 2}, {"il", 4}, {"lq", 8}, {"f", 4}, {"d", 8}};

static void *memory_of(PyObject *array, int flags, ItemType type, Index count, Index *found) {
    Py_buffer view;
    if (PyErr_Occurred() || PyObject_GetBuffer(array, &view, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT))
        return NULL;
    Index size = ITEMS[type].size, items = view.len / size;
    bool is_typed =
        view.itemsize == size && strlen(view.format) == 1 && strchr(ITEMS[type].codes, *view.format);
    void *memory = view.buf;
    PyBuffer_Release(&view);
    if (!require(is_typed && (uintptr_t)memory % (size_t)size == 0, "an array of the right type") ||
        !require(count == ANY_COUNT || count == items, "an array of the right size"))
        return NULL;
    if (found) *found = items;
    return memory;
}

const void *items_of(PyObject *array, ItemType type, Index count, Index *found) {
    return memory_of(array, 0, type, count, found);
}

void *writable_items_of(PyObject *array, ItemType type, Index count, Index *found) {
    return memory_of(array, PyBUF_WRITABLE, type, count, found);
}

bool require(bool condition, const char *what) {
    if (!condition && !PyErr_Occurred()) PyErr_Format(PyExc_ValueError, "the kernel needs %s", what);
    return !PyErr_Occurred();
}

VECTORISED bool are_below(const void *indices, ItemType type, Index count, int64_t limit) {
#define ANY_OUTSIDE(item, most)                                                                              \
    for (Index i = 0; i < count; i++)                                                                        \
    outside |=                                                                                               \
        (((const item *)indices)[i] < 0) | (((const item *)indices)[i] > (item)least_index(limit - 1, most))
    int outside = 0;
    if (type == INT16) ANY_OUTSIDE(int16_t, INT16_MAX);
    else if (type == INT32) ANY_OUTSIDE(int32_t, INT32_MAX);
    else ANY_OUTSIDE(int64_t, INT64_MAX);
    return !outside;
}

bool require_indices(const void *indices, ItemType type, Index count, Index limit, const char *what) {
    return !PyErr_Occurred() && require(limit >= 0 && are_below(indices, type, count, limit), what);
}

Index product_of(Index one, Index other) {
    Index product;
    bool overflows = __builtin_mul_overflow(one, other, &product);
    return require(one >= 0 && other >= 0 && !overflows, "lengths that can be multiplied") ? product : 0;
}

PyObject *conclude(Arena *arena, PyObject *result) {
    arena_free(arena);
    if (arena->failed && !PyErr_Occurred()) PyErr_NoMemory();
    if (!PyErr_Occurred()) return result;
    Py_XDECREF(result);
    return NULL;
}
