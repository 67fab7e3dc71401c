#include "ask/walk.h"

static Index most_spans(const Selections *selections) {
    Index most = 0;
    for (Index s = 0; s < selections->count; s++)
        most = greatest_index(most, selections->starts[s + 1] - selections->starts[s]);
    return most;
}

Walk begin_walk(const Part *part, const Boxes *boxes, Preparer *prepare, Arena *arena) {
    Index words = words_for(part->subclusters);
    Walk walk = {
        .part = part, .boxes = boxes, .prepare = prepare, .bin_ranges = TAKE(arena, boxes->width, BinRange)};
    walk.live.index = TAKE(arena, part->subclusters, int32_t);
    walk.bits = TAKE(arena, (boxes->width + 1) * words, uint64_t);
    for (Index j = 0; j < boxes->width && !arena->failed; j++) {
        Index spans = most_spans(boxes->columns + j), room = 4 * (spans + 1);
        Place *places = TAKE(arena, 2 * spans, Place);
        Term *terms = TAKE(arena, 3 * room, Term);
        if (arena->failed) break;
        walk.bin_ranges[j] = (BinRange){
            .column = part->columns + boxes->columns[j].position,
            .selection = -1,
            .starts = places,
            .ends = places + spans,
            .is_measure = boxes->has_measure && j == boxes->width - 1,
            .reached = walk.bits + (j + 1) * words,
            .readings = {{0, terms}, {0, terms + room}, {0, terms + 2 * room}},
        };
        walk.most_spans = greatest_index(walk.most_spans, spans);
    }
    return walk;
}

/* Neighbours in a cross-tab share most of their groups, and a batch often has a range that never changes. */
static bool are_same(const Selections *selections, Index one, Index other) {
    if (one < 0 || one == other) return one == other;
    const int64_t *starts = selections->starts;
    Index spans = starts[one + 1] - starts[one];
    if (spans != starts[other + 1] - starts[other] || selections->null[one] != selections->null[other])
        return false;
    for (Index s = 0; s < spans; s++) {
        Index a = starts[one] + s, b = starts[other] + s;
        if (selections->low[a] != selections->low[b] || selections->high[a] != selections->high[b])
            return false;
    }
    return true;
}

VECTORISED void find_reached(const BinRange *bin_range, Index words, uint64_t *restrict reached) {
    const Column *column = bin_range->column;
    for (Index w = 0; w < words; w++) reached[w] = bin_range->null ? column->occupied[w] : 0;
    for (Index s = 0, cell = 0; s < bin_range->spans; s++) {
        Index last = column->cell_of_bin[bin_range->ends[s].begun - 1];
        for (cell = greatest_index(cell, bin_range->starts[s].cell); cell <= last; cell++)
            for (Index w = 0; w < words; w++) reached[w] |= column->occupied[cell * words + w];
    }
}

void list_bits(const uint64_t *bits, Index k, Live *live) {
    Index count = 0;
    for (Index first = 0; first < k; first += 64) {
        uint64_t word = *bits++ & (k - first < 64 ? (UINT64_C(1) << (k - first)) - 1 : UINT64_MAX);
        for (; word; word &= word - 1) live->index[count++] = (int32_t)(first + __builtin_ctzll(word));
    }
    live->count = count;
}

void step_to(Walk *walk, Index box) {
    Index words = words_for(walk->part->subclusters);
    for (Index j = 0; j < walk->boxes->width; j++) {
        const Selections *own = walk->boxes->columns + j;
        BinRange *bin_range = walk->bin_ranges + j;
        Index selection = own->pick ? own->pick[box] : box;
        bool is_new = !are_same(own, bin_range->selection, selection);
        if (is_new) locate_bin_range(own, selection, bin_range);
        if (!walk->prepare) continue;
        if (is_new) {
            find_reached(bin_range, words, bin_range->reached);
            for (int r = 0; r < 3; r++) bin_range->readings[r].count = 0;
            walk->prepare(walk, bin_range);
        }
        for (Index w = 0; w < words; w++)
            walk->bits[w] = j ? walk->bits[w] & bin_range->reached[w] : bin_range->reached[w];
    }
    if (walk->prepare) list_bits(walk->bits, walk->part->subclusters, &walk->live);
}
