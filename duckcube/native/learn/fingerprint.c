/* The hashes of a fingerprint, as docs/format.md specifies them. */
#include "learn/learn.h"

static const uint64_t GOLDEN = 0x9E3779B97F4A7C15;

INLINE uint64_t mix(uint64_t word) {
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9;
    word = (word ^ word >> 27) * 0x94D049BB133111EB;
    return word ^ word >> 31;
}

void fold_words(Index n, const uint64_t *words, uint64_t *hashes) {
    for (Index i = 0; i < n; i++) hashes[i] = mix(hashes[i] + words[i] + GOLDEN);
}

INLINE uint64_t little_endian(const uint8_t *octets, Index count) {
    uint64_t word = 0;
    for (Index k = 0; k < count; k++) word |= (uint64_t)octets[k] << 8 * k;
    return word;
}

void hash_texts(Index n, const uint8_t *octets, const int64_t *ends, uint64_t *hashes) {
    for (Index i = 0, start = 0; i < n; start = ends[i++]) {
        uint64_t hash = (uint64_t)(ends[i] - start), place = 1;
        for (; ends[i] - start >= 8; start += 8)
            hash += mix(little_endian(octets + start, 8) + place++ * GOLDEN);
        hashes[i] = hash + mix(little_endian(octets + start, ends[i] - start) + place * GOLDEN);
    }
}
