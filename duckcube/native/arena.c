/* Each block is an allocation of its own, so that the address sanitizer sees where it ends. */
#include "common.h"

enum { CACHE_LINE = 64 };

void *arena_take(Arena *arena, Index count, size_t item_size) {
    bool is_sane = count >= 0 && (size_t)count < PTRDIFF_MAX / 2 / item_size;
    void **block = is_sane ? malloc(CACHE_LINE + (size_t)count * item_size) : NULL;
    if (!block) {
        arena->failed = true;
        return NULL;
    }
    *block = arena->latest;
    arena->latest = block;
    return (char *)block + (CACHE_LINE - (uintptr_t)block % CACHE_LINE);
}

void *arena_zeros(Arena *arena, Index count, size_t item_size) {
    void *memory = arena_take(arena, count, item_size);
    return memory ? memset(memory, 0, (size_t)count * item_size) : NULL;
}

void arena_free(Arena *arena) {
    while (arena->latest) {
        void **block = arena->latest;
        arena->latest = *block;
        free(block);
    }
}
