"""A batch of conditions as disjoint boxes: the form in which the kernels take them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from duckcube.values.arrays import Bools, Ints, Keys


@dataclass(frozen=True)
class Spans:
    """What each of B boxes lets through on one ordered column: S disjoint spans of keys, and NULL."""

    box: Ints  # (S,) each span's, ascending; a box may have no span, or several in ascending order
    low: Keys  # (S,) inclusive
    high: Keys  # (S,) inclusive, never below `low`
    null: Bools  # (B,) whether the box takes NULL


@dataclass(frozen=True)
class Choices:
    """What each of B boxes lets through on one label column: S named labels or all others, and NULL."""

    box: Ints  # (S,) each named label's, ascending
    label: list[str]  # (S,) distinct within a box; need not be known to the model
    inverted: Bools  # (B,) the box takes every label but the named ones
    null: Bools  # (B,) whether the box takes NULL


@dataclass(frozen=True)
class Boxes:
    """Q conditions, each the union of some disjoint boxes. A column left out is unconstrained."""

    queries: int
    query: Ints  # (B,) ascending: the condition that each box belongs to
    columns: dict[int, Spans | Choices]  # by position in the model's columns
    # For a cross-tab, whose boxes all differ and draw on a few disjoint selections of every column:
    # (B,) which of those each box takes. Without picks, box b takes selection b.
    picks: Mapping[int, Ints] = field(default_factory=dict)
    union: "Boxes | None" = None  # one box that has just the rows of all these, so that they add up to it
