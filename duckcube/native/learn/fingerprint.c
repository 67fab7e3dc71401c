/* The hashes of a fingerprint, as docs/format.md specifies them. */
#include "learn/learn.h"

static const uint64_t FACTOR = 0xD6E8FEB86659FD93, TEXT_SEED = 0xE17A1465, LENGTH_FACTOR = 0xC6A4A7935BD1E995;

INLINE uint64_t step(uint64_t word) { return (word ^ word >> 32) * FACTOR; }

void fold_words(Index n, const uint64_t *words, uint64_t *hashes) {
    for (Index i = 0; i < n; i++) {
        uint64_t stirred = step(step(words[i]));
        hashes[i] = step(hashes[i]) ^ stirred ^ stirred >> 32;
    }
}

INLINE uint64_t little_endian(const uint8_t *octets, Index count) {
    uint64_t word = 0;
    for (Index k = 0; k < count; k++) word |= (uint64_t)octets[k] << 8 * k;
    return word;
}

void hash_texts(Index n, const uint8_t *octets, const int64_t *ends, uint64_t *hashes) {
    for (Index i = 0, start = 0; i < n; start = ends[i++]) {
        uint64_t word = TEXT_SEED ^ (uint64_t)(ends[i] - start) * LENGTH_FACTOR;
        for (; ends[i] - start >= 8; start += 8) word = (word ^ little_endian(octets + start, 8)) * FACTOR;
        hashes[i] = start < ends[i] ? (word ^ little_endian(octets + start, ends[i] - start)) * FACTOR : word;
    }
}
