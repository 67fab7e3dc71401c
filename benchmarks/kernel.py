"""How near the kernel of a count comes to the limit that its reading of memory sets.

The limit is the time of a bare vectorised pass over as many bytes, in tables of the model's size.
"""

import numpy as np

import duckcube
from benchmarks.asking import BATCH, draw_ranges
from benchmarks.common import connect, in_turns, lineitem
from duckcube.expr.ranges import read_python_ranges
from duckcube.values.arrays import unpack_bits
from duckcube.values.boxes import slice_boxes
from duckcube.values.scratch import LOCAL

COUNTED = 500  # boxes
LINE = 8  # doubles in a cache line


def bytes_read(clustered, box):
    """By one box: in whole rows, in the cache lines of its live subclusters, and in those alone."""
    tables, rows, reached, occupancy = clustered.tables, 0, [], 0
    for j, bin_range in clustered.bin_ranges(box).items():
        reading, (first, after) = bin_range.shares(), bin_range.touched
        rows += np.count_nonzero(np.bincount(reading.row, reading.weight))
        cells = tables.columns[j].occupied[
            bin_range.cell[0] : bin_range.marginal.cell_of_bin[after[0] - 1] + 1
        ]
        reached.append(np.bitwise_or.reduce(cells) * (after[0] > first[0]))
        occupancy += cells.nbytes
    rows += 1 + sum(set(pair) <= box.columns.keys() for pair in tables.pairs.tolist())  # sizes, correlations
    live = unpack_bits(np.bitwise_and.reduce(reached))
    lines = live.reshape(-1, LINE).any(axis=1).sum()
    return np.array([len(tables.sizes), LINE * lines, live.sum()]) * 8 * rows + [0, occupancy, occupancy]


def measure():
    con = connect()
    con.execute(f"CREATE TABLE cube AS FROM cube_fit('{lineitem(10)}')")
    model = duckcube.load("cube", con)._model
    (clustered,), boxes = model.clustered, read_python_ranges(model.schema, draw_ranges(), LOCAL).boxes
    each = [bytes_read(clustered, slice_boxes(boxes, slice(box, box + 1))) for box in range(COUNTED)]
    whole_rows, lines, live = np.mean(each, axis=0)
    memory = np.concatenate([clustered.tables.columns[j].shares.ravel() for j in boxes.columns]).view(
        np.int64
    )
    times = in_turns(
        {
            "kernel": (lambda _: clustered.estimate(boxes, None), range(10)),
            "pass": (lambda _: np.bitwise_or.reduce(memory), range(200)),
        }
    )
    kernel, bandwidth = times["kernel"] / BATCH, memory.nbytes / times["pass"]
    return {
        "subclusters": len(clustered.tables.sizes),
        "tables of the three columns, MB": memory.nbytes / 1e6,
        "a box's rows of them, KB": whole_rows / 1e3,
        "its live subclusters' figures, KB": live / 1e3,
        "the cache lines that hold those, KB": lines / 1e3,
        "a bare pass, GB/s": bandwidth / 1e9,
        "kernel, us": 1e6 * kernel,
        "kernel / a bare pass over those lines": kernel / (lines / bandwidth),
    }
