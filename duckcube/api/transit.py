"""Plans and tallies as few bytes, for the way between Dask's machines."""

import io
import pickle
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np


def pack(value: object, shared: Sequence[object] = ()) -> bytes:
    """Without the `shared` objects, which the other side has already."""
    places = {id(each): place for place, each in enumerate(shared)}

    class Packer(pickle.Pickler):
        def persistent_id(self, each: object) -> int | None:
            return places.get(id(each))

        def reducer_override(self, each: object) -> Any:
            if isinstance(each, np.ndarray) and each.dtype == np.int64 and each.min(initial=0) >= 0:
                narrow = np.min_scalar_type(each.max(initial=0))
                return np.array, (each.astype(narrow), "int64")
            return NotImplemented

    buffer = io.BytesIO()
    Packer(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return zlib.compress(buffer.getbuffer(), 3)


def unpack(packed: bytes, shared: Sequence[object] = ()) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return shared[place]

    return Unpacker(io.BytesIO(zlib.decompress(packed))).load()
