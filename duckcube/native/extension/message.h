/* What goes through a pipe: 64-bit numbers, and runs of bytes that are padded to a multiple of 8.
   duckcube/extension.py has the other end, and the layout. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Once it has `failed`, for want of memory or of bytes to take, nothing more is put or taken. */
typedef struct {
    char *bytes;
    size_t size, capacity, taken;
    bool failed;
} Message;

/* So many zeros at its end, or NULL. They move when more is put. */
void *message_grow(Message *message, size_t size);
void put_number(Message *message, uint64_t number);
void put_text(Message *message, const char *text);

/* A length is put before what it measures: `begin_length` gives the place that `end_length` fills in. */
size_t begin_length(Message *message);
void end_length(Message *message, size_t place);

const void *take(Message *message, uint64_t count, size_t item_size);
uint64_t take_number(Message *message);
const char *take_text(Message *message); /* "" on failure */

void message_free(Message *message);
