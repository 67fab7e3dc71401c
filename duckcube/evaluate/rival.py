"""What a model is measured against: a uniform sample that takes the same bytes."""

from collections.abc import Callable

from duckcube.values.rows import Rows


def equal_sample(sample: Rows, budget: int, bytes_of: Callable[[Rows], int]) -> Rows:
    """As many rows of a shuffled sample as fit, sorted to compress well. Queries come from its other end."""
    count = budget // 10
    for _ in range(5):
        rows = sample.take(slice(-max(count, 1), None))
        count = len(rows) * budget // min(bytes_of(rows.take(order)) for order in rows.sort_orders())
        if count >= len(rows) == len(sample):
            break
    return rows
