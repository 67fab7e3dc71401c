/* What every kernel shares. Kernels know nothing of Python, and trust what their bindings have checked. */
#pragma once

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef ptrdiff_t Index;

/* A function that is built for each of these instruction sets, of which the loader picks the best.
   Elsewhere, as on Arm, the baseline has vectors already. */
#if defined(__x86_64__) && defined(__GLIBC__) && (!defined(__clang__) || __clang_major__ >= 14)
#define HAS_CLONES 1
#define VECTORISED __attribute__((target_clones("avx512f", "avx2", "default"))) static
#else
#define HAS_CLONES 0
#define VECTORISED static
#endif

#define INLINE static inline __attribute__((always_inline))

/* Unlike fmin and fmax, these vectorise. A NaN in `a` is passed on. */
INLINE double lesser(double a, double b) { return b < a ? b : a; }
INLINE double greater(double a, double b) { return b > a ? b : a; }

INLINE Index least_index(Index a, Index b) { return b < a ? b : a; }
INLINE Index greatest_index(Index a, Index b) { return b > a ? b : a; }

/* How many of some ascending keys are at most `key`. It stays in bounds even if they do not ascend. */
INLINE Index count_up_to(const int64_t *keys, Index count, int64_t key) {
    if (!count) return 0;
    Index first = 0;
    for (; count > 1; count -= count / 2) first += keys[first + count / 2] <= key ? count / 2 : 0;
    return first + (keys[first] <= key);
}

INLINE Index count_below(const int64_t *keys, Index count, int64_t key) {
    return key == INT64_MIN ? 0 : count_up_to(keys, count, key - 1);
}

/* A float column's key as its value: values/keys.py. */
#define INFINITY_KEY INT64_C(0x7FF0000000000000)

INLINE double float_of_key(int64_t key) {
    uint64_t bits = key < 0 ? (0 - (uint64_t)key) | UINT64_C(1) << 63 : (uint64_t)key;
    double number;
    memcpy(&number, &bits, sizeof number);
    return key > INFINITY_KEY ? NAN : number;
}

/* Memory that is freed all at once. After a failure, `failed` stays set. */
typedef struct {
    void *latest;
    bool failed;
} Arena;

/* Room for `count` items, not cleared, at the start of a cache line; or NULL. */
void *arena_take(Arena *arena, Index count, size_t item_size);
void *arena_zeros(Arena *arena, Index count, size_t item_size);
void arena_free(Arena *arena);
#define TAKE(arena, count, type) ((type *)arena_take(arena, count, sizeof(type)))
#define TAKE_ZEROS(arena, count, type) ((type *)arena_zeros(arena, count, sizeof(type)))
