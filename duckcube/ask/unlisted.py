"""Labels that a part does not list. One may have no row at all, or as many as a label that just missed."""

import numpy as np

from duckcube.ask.boxes import Choices
from duckcube.ask.placed import Placed
from duckcube.model.firm import firm_frame
from duckcube.model.part import Part
from duckcube.values.arrays import Floats

# The commonest labels among about so many rows were listed, so a larger part's choice was partly by chance.
SAMPLED_ROWS = 750_000
# The share of the listed labels that are taken as the rarest. The very rarest may be in by luck.
RAREST = 0.1


def unlisted_reach(part: Part, placed: Placed) -> Floats:
    """(B,) the most rows that the labels which each box names, and the part does not know, may well have."""
    found = np.zeros(len(placed))
    for j, choices in placed.every.columns.items():
        if not isinstance(choices, Choices) or not (rows := part.unlisted_rows(j)):
            continue
        frame, known = firm_frame(part.frames[j]), set().union(*part.labels(j))
        listed = [place for place, label in enumerate(frame.labels) if label is not None]
        rarest = np.quantile(frame.count[listed], RAREST, method="higher") if listed else rows
        # Updates list a label only if it comes at twice the rate of the rarest.
        usual, stands_for = max(rarest * (1 + part.stale), rows / frame.unlisted), part.rows / SAMPLED_ROWS
        most = usual + 3 * (np.sqrt(usual * stands_for) + stands_for)
        # A label that would take much of the room goes unlisted, however common it is.
        too_long = sum(len(label.encode()) for label in frame.labels if label) / 4
        each = [
            0 if label in known else rows if len(label.encode()) > too_long else most
            for label in choices.label
        ]
        found += placed.per_box(j, np.minimum(np.bincount(choices.box, each, len(choices.null)), rows))
    return found
