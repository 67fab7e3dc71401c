"""Which labels a joined frame lists."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from duckcube.learn.binning import affordable, label_bytes
from duckcube.learn.tuning import Tuning
from duckcube.learn.update.carve import is_surge
from duckcube.model.frame import Frame


def listed_labels(frames: Sequence[Frame], count: Counter[str | None], most_bytes: int) -> set[str]:
    """The commonest that fit, given each one's `count` in all the frames, and some that will soon be so.

    One that the first frame may have hidden must surge in the others, since it comes at a price: its count is
    not certain, and nor any longer is that of a label which makes way for it.
    """
    first, labels = frames[0], [label for label in count if label is not None]
    before = dict(zip(first.labels, first.count.tolist(), strict=True))
    unlisted, old_rows = before.pop(None, 0), max(int(first.count.sum()), 1)
    rows, old = (np.array([own.get(label, 0) for label in labels], np.int64) for own in (count, before))
    texts = pa.array(labels, pa.string())
    sizes = label_bytes(texts)

    # A label that went unlisted had no more rows than those that were listed from the start.
    late = {first.labels[position] for position in first.soft}
    lightest = min((own for label, own in before.items() if label not in late), default=1)
    bar = max(lightest, unlisted / max(first.unlisted, 1))
    surging = is_surge(rows - old, bar * (count.total() / old_rows - 1))
    is_newcomer = (old == 0) & (unlisted > 0)
    order = np.argsort(-rows / np.where(is_newcomer, Tuning.surge, 1), kind="stable")
    order = order[(surging | ~is_newcomer)[order]]

    # A label that comes in many small batches can prove itself only if it is counted meanwhile.
    hopeful = np.setdiff1d(order[surging[order]], order[affordable(texts.take(order), most_bytes)])
    hopeful = hopeful[np.argsort((old - rows)[hopeful], kind="stable")]
    room = Tuning.hopeful_share * most_bytes
    hopeful = hopeful[sizes[hopeful] <= room]
    hopeful = hopeful[np.cumsum(sizes[hopeful]) <= room]
    order = np.append(hopeful, order[~np.isin(order, hopeful)])
    return {labels[place] for place in order[affordable(texts.take(order), most_bytes)]}


def late_labels(frames: Sequence[Frame], listed: set[str]) -> set[str]:
    """Those of which some frame may have counted rows among the unlisted."""
    late: set[str] = set()
    for frame in frames:
        if frame.unlisted:
            late |= listed - (set(frame.labels) - {frame.labels[position] for position in frame.soft})
    return late
