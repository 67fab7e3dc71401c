"""Slow and obvious references for the fast code."""

import numpy as np

from duckcube.values.boxes import Spans


def matches(boxes, rows):
    """(Q, N): whether each condition takes each row. Fails if the boxes are malformed or overlap."""
    assert np.all(np.diff(boxes.query) >= 0)
    hits = np.zeros((boxes.queries, len(rows)), dtype=int)
    for box, query in enumerate(boxes.query):
        inside = np.ones(len(rows), dtype=bool)
        for position, part in boxes.columns.items():
            assert len(part.null) == len(boxes.query) and np.all(np.diff(part.box) >= 0)
            values = rows.columns[position]
            passes = _in_spans if isinstance(part, Spans) else _in_choices
            inside &= np.where(values.null, part.null[box], passes(part, box, values))
        hits[query] += inside
    assert hits.max(initial=0) <= 1, "the boxes overlap"
    return hits == 1


def _in_spans(spans, box, values):
    own = spans.box == box
    low, high, keys = spans.low[own], spans.high[own], values.keys[:, None]
    assert np.all(low <= high) and np.all(high[:-1] < low[1:])
    return ((low <= keys) & (keys <= high)).any(axis=1)


def _in_choices(choices, box, values):
    named = [choices.label[item] for item in np.flatnonzero(choices.box == box)]
    assert len(set(named)) == len(named)
    is_named = np.array([label in named for label in values.labels.to_pylist()] + [False])
    return is_named[values.codes] != choices.inverted[box]
