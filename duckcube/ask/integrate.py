"""From each subcluster's share of each column's range, the rows in a box.

A subcluster of n rows puts n * prod(s) * (1 + sum(r * a * b)) in a box, where s is its share of a
column's range, a and b are its mean standardised ranks inside two columns' ranges, and r is their
correlation. That is linear in every column, so disjoint boxes add up to their union.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from duckcube.values.arrays import Floats, Ints

FIGURES_AT_ONCE = 2**17

Correlations = Mapping[tuple[int, int], Floats]  # (K,) by pair of columns, in both orders


class Factor(NamedTuple):
    """One column's contribution, (B, K) each. For a SUM, rows count as their values."""

    share: Floats
    lean: Floats  # the share times its mean rank

    def take(self, boxes: Ints) -> "Factor":
        return Factor(self.share[boxes], self.lean[boxes])


def fold(sizes: Floats, correlations: Correlations, factors: Mapping[int, Factor], last: int) -> Factor:
    """What multiplies the `last` column's share, and its lean, given the other columns' factors."""
    product, mass = sizes[None], sizes[None]
    leans: dict[int, Floats] = {}  # the product, with one column's lean in place of its share
    for column, (share, lean) in factors.items():
        pull = _pull(correlations, leans, column)
        leans = {j: earlier * share for j, earlier in leans.items()} | {column: product * lean}
        independent = mass is product
        mass = mass * share
        if pull is not None:
            pull *= lean
            mass += pull
        if len(leans) < len(factors):
            product = mass if independent and pull is None else product * share
    pull = _pull(correlations, leans, last)
    return Factor(mass, np.zeros_like(mass[:1]) if pull is None else pull)


def finish(folded: Factor, last: Factor) -> Floats:
    """(B,) box by box."""
    return np.asarray(np.vecdot(folded.share, last.share) + np.vecdot(folded.lean, last.lean))


def tabulate(
    sizes: Floats, correlations: Correlations, factors: Mapping[int, Factor], picks: Mapping[int, Ints]
) -> Floats:
    """(B,) for combinations of one box from each column: a matrix product with the longest of them."""
    last = max(factors, key=lambda column: len(factors[column].share))
    others, number = [column for column in factors if column != last], np.zeros_like(picks[last])
    for column in others:
        number = number * len(factors[column].share) + picks[column]
    _, examples, row = np.unique(number, return_index=True, return_inverse=True)
    table = np.empty((len(examples), len(factors[last].share)))
    step = max(FIGURES_AT_ONCE // len(sizes), 1)
    for start in range(0, len(examples), step):
        taken = slice(start, start + step)
        chosen = {column: factors[column].take(picks[column][examples[taken]]) for column in others}
        folded = fold(sizes, correlations, chosen, last)
        table[taken] = folded.share @ factors[last].share.T + folded.lean @ factors[last].lean.T
    return table[row, picks[last]]


def _pull(correlations: Correlations, leans: Mapping[int, Floats], column: int) -> Floats | None:
    total = None
    for other, lean in leans.items():
        if (other, column) in correlations:
            term = correlations[other, column] * lean
            total = term if total is None else np.add(total, term, out=total)
    return total
