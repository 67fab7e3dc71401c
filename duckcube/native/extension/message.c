#include "message.h"

#include <stdlib.h>
#include <string.h>

static size_t padded(size_t size) { return (size + 7) & ~(size_t)7; }

void *message_grow(Message *message, size_t size) {
    message->failed |= size > SIZE_MAX / 8 - message->size;
    if (message->failed) return NULL;
    size_t end = message->size + padded(size);
    if (end >= message->capacity) {
        char *larger = realloc(message->bytes, 2 * end + 1024);
        message->failed = !larger;
        if (!larger) return NULL;
        message->bytes = larger;
        message->capacity = 2 * end + 1024;
    }
    void *added = memset(message->bytes + message->size, 0, end - message->size);
    message->size = end;
    return added;
}

void put_number(Message *message, uint64_t number) {
    uint64_t *place = message_grow(message, sizeof number);
    if (place) *place = number;
}

void put_text(Message *message, const char *text) {
    size_t size = strlen(text) + 1;
    put_number(message, size);
    char *place = message_grow(message, size);
    if (place) memcpy(place, text, size);
}

size_t begin_length(Message *message) {
    put_number(message, 0);
    return message->size;
}

void end_length(Message *message, size_t place) {
    if (!message->failed) ((uint64_t *)(message->bytes + place))[-1] = message->size - place;
}

const void *take(Message *message, uint64_t count, size_t item_size) {
    message->failed |= !message->bytes || count > (message->size - message->taken) / item_size;
    if (message->failed) return NULL;
    const char *taken = message->bytes + message->taken;
    message->taken += padded(count * item_size);
    return taken;
}

uint64_t take_number(Message *message) {
    const uint64_t *number = take(message, 1, sizeof *number);
    return number ? *number : 0;
}

const char *take_text(Message *message) {
    uint64_t size = take_number(message);
    const char *text = take(message, size, 1);
    message->failed |= !text || !size || text[size - 1];
    return message->failed ? "" : text;
}

void message_free(Message *message) {
    free(message->bytes);
    *message = (Message){0};
}
