"""The child process of the DuckDB extension in native/extension/, which runs UDFs for it through pipes.

A message is its length and then 64-bit numbers and runs of bytes, each padded to a multiple of 8.

| text | its length with a closing 0, and its bytes |
| type | DuckDB's number for it, and then whatever else describes it: see `_read_type` |
| vector | its count of NULLs, and a bit for each row unless that is 0; then Arrow's buffers; then children |
| greeting | our version, and for each UDF its name, whether it has side effects, and its result's type |
| request | a UDF's name, the length of its arguments' types and those, their rows, and each one's vector |
| reply | an error's text; or an empty one, and a vector |
"""

import ctypes
import os
import signal
import struct
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from importlib.metadata import version
from typing import NoReturn, TypeAlias

import numpy as np
import pyarrow as pa

from duckcube.sql.register import UDFS
from duckcube.sql.udf import Udf, noted_refusal, to_python
from duckcube.values.disk import remove_temporary_folders
from duckcube.values.errors import RETRY_SECONDS, CubeError, CubeWarning, is_importing
from duckcube.values.rows import null_mask, uuid_texts

FIRST_DESCRIPTOR = 3  # each channel has two from here on: for requests, and for replies
_BY_NAME = {udf.name: udf for udf in UDFS}

NUMBER = struct.Struct("Q")

_BOOLEAN, _INTERVAL, _HUGEINT, _VARCHAR, _BLOB, _DECIMAL = 1, 15, 16, 17, 18, 19
_ENUM, _LIST, _STRUCT, _MAP, _UUID, _UHUGEINT, _ARRAY, _NULL = 23, 24, 25, 26, 27, 32, 33, 36
# The types that DuckDB and Arrow lay out alike.
# fmt: off
_ALIKE = {
    2: pa.int8(), 3: pa.int16(), 4: pa.int32(), 5: pa.int64(), 6: pa.uint8(), 7: pa.uint16(), 8: pa.uint32(),
    9: pa.uint64(), 10: pa.float32(), 11: pa.float64(), 12: pa.timestamp("us"), 13: pa.date32(),
    14: pa.time64("us"), 20: pa.timestamp("s"), 21: pa.timestamp("ms"), 22: pa.timestamp("ns"),
    31: pa.timestamp("us", "UTC"), 39: pa.time64("ns"), 42: pa.timestamp("ns", "UTC"),
    _HUGEINT: pa.decimal128(38), _UHUGEINT: pa.decimal128(38),
}
# fmt: on
_STRINGS = {_VARCHAR: pa.string(), _BLOB: pa.binary()}
_NUMBER_OF = {own: number for number, own in (_ALIKE | _STRINGS | {_BOOLEAN: pa.bool_()}).items()}


# Requests, with DuckDB's vectors as Arrow arrays


class MessageReader:
    def __init__(self, message: bytes) -> None:
        self.message, self.buffer, self.at = message, pa.py_buffer(message), 0

    def number(self) -> int:
        self.at += 8
        return int(NUMBER.unpack_from(self.message, self.at - 8)[0])

    def run(self, size: int) -> pa.Buffer:
        start, self.at = self.at, self.at + size + -size % 8
        return self.buffer.slice(start, size)

    def counted(self) -> bytes:
        return bytes(self.run(self.number()).to_pybytes())

    def text(self) -> str:
        return self.counted()[:-1].decode()

    def offsets(self, rows: int) -> tuple[pa.Buffer, int]:
        """And the last of them."""
        return self.run(4 * rows + 4), struct.unpack_from("i", self.message, self.at - 8 + rows % 2 * 4)[0]

    def vector(self, decode: "Decoder", rows: int) -> pa.Array:
        return decode(self, rows, self.run(-(-rows // 8)) if self.number() else None)


Decoder = Callable[
    [MessageReader, int, pa.Buffer | None], pa.Array
]  # from a vector's rows and which are valid


def read_request(message: bytes) -> tuple[str, int, list[pa.Array]]:
    """A UDF's name, its number of calls, and its arguments as DuckDB's Python package would pass them."""
    reader = MessageReader(message)
    name, decoders, rows = reader.text(), _decoders(reader.counted()), reader.number()
    return name, rows, [reader.vector(decode, rows) for decode in decoders]


@lru_cache(maxsize=64)
def _decoders(types: bytes) -> list[Decoder]:
    reader, found = MessageReader(types), []
    while reader.at < len(types):
        found.append(_read_type(reader))
    return found


def _read_type(reader: MessageReader) -> Decoder:
    number = reader.number()
    if number == _DECIMAL:
        return partial(_decimals, _ALIKE[reader.number()], pa.decimal128(reader.number(), reader.number()))
    if number == _ENUM:
        codes, labels = _ALIKE[reader.number()], [reader.text() for _ in range(reader.number())]
        return partial(_enums, codes, pa.array(labels, pa.string()))
    if number == _STRUCT:
        return partial(_structs, [(reader.text(), _read_type(reader)) for _ in range(reader.number())])
    if number in (_LIST, _ARRAY, _MAP):
        return partial(_lists, number == _MAP, _read_type(reader))
    if number in _ALIKE:
        return partial(_values, _ALIKE[number])
    if number in _STRINGS:
        return partial(_strings, _STRINGS[number])
    if number == _NULL:
        return lambda reader, rows, valid: pa.nulls(rows)
    return {_BOOLEAN: _booleans, _INTERVAL: _intervals, _UUID: _uuids}.get(number, _unknown)


def _values(arrow_type: pa.DataType, reader: MessageReader, rows: int, valid: pa.Buffer | None) -> pa.Array:
    return pa.Array.from_buffers(arrow_type, rows, [valid, reader.run(rows * arrow_type.byte_width)])


def _strings(arrow_type: pa.DataType, reader: MessageReader, rows: int, valid: pa.Buffer | None) -> pa.Array:
    offsets, size = reader.offsets(rows)
    return pa.Array.from_buffers(arrow_type, rows, [valid, offsets, reader.run(size)])


def _booleans(reader: MessageReader, rows: int, valid: pa.Buffer | None) -> pa.Array:
    bits = np.packbits(np.frombuffer(reader.run(rows), np.uint8), bitorder="little")
    return pa.Array.from_buffers(pa.bool_(), rows, [valid, pa.py_buffer(bits)])


def _decimals(
    stored: pa.DataType, arrow_type: pa.DataType, reader: MessageReader, rows: int, valid: pa.Buffer | None
) -> pa.Array:
    data = reader.run(rows * stored.byte_width)
    if stored.byte_width < 16:
        words = np.empty((rows, 2), np.int64)
        words[:, 0] = np.frombuffer(data, f"i{stored.byte_width}")
        words[:, 1] = words[:, 0] >> 63
        data = pa.py_buffer(words)
    return pa.Array.from_buffers(arrow_type, rows, [valid, data])


def _intervals(reader: MessageReader, rows: int, valid: pa.Buffer | None) -> pa.Array:
    words = np.frombuffer(reader.run(16 * rows), np.int64).reshape(rows, 2) * [1, 1000]  # to nanoseconds
    return pa.Array.from_buffers(pa.month_day_nano_interval(), rows, [valid, pa.py_buffer(words)])


def _uuids(reader: MessageReader, rows: int, valid: pa.Buffer | None) -> pa.Array:
    """DuckDB keeps one as a signed number, lowest byte first."""
    octets = np.frombuffer(reader.run(16 * rows), np.uint8).reshape(rows, 16)[:, ::-1].copy()
    octets[:, 0] ^= 0x80
    return pa.Array.from_buffers(pa.string(), rows, [valid, *uuid_texts(octets.tobytes()).buffers()[1:]])


def _enums(
    codes: pa.DataType, labels: pa.Array, reader: MessageReader, rows: int, valid: pa.Buffer | None
) -> pa.Array:
    return pa.DictionaryArray.from_arrays(_values(codes, reader, rows, valid), labels, safe=False)


def _structs(
    fields: list[tuple[str, Decoder]], reader: MessageReader, rows: int, valid: pa.Buffer | None
) -> pa.Array:
    children = [reader.vector(decode, rows) for _, decode in fields]
    arrow_type = pa.struct([(name, child.type) for (name, _), child in zip(fields, children, strict=True)])
    return pa.Array.from_buffers(arrow_type, rows, [valid], children=children)


def _lists(
    is_map: bool, decode: Decoder, reader: MessageReader, rows: int, valid: pa.Buffer | None
) -> pa.Array:
    offsets, size = reader.offsets(rows)
    items = reader.vector(decode, size)
    arrow_type = pa.list_(items.type)
    if is_map:
        keys, values = items.flatten()
        if keys.type == pa.null():  # of an empty MAP; Arrow's keys must have a type
            keys = keys.cast(pa.string())
        arrow_type = pa.map_(keys.type, values.type)
        items = pa.StructArray.from_arrays(
            [keys, values], fields=[arrow_type.key_field, arrow_type.item_field]
        )
    return pa.Array.from_buffers(arrow_type, rows, [valid, offsets], children=[items])


def _unknown(reader: MessageReader, rows: int, valid: pa.Buffer | None) -> pa.Array:
    """Empty BLOBs, which no UDF takes for a value of use. A NULL might stand for a default."""
    return pa.Array.from_buffers(
        pa.binary(), rows, [valid, pa.py_buffer(bytes(4 * rows + 4)), pa.py_buffer(b"")]
    )


# Replies

Piece: TypeAlias = bytes | pa.Buffer


def framed(pieces: Iterable[Piece]) -> bytes:
    body = b"".join(each for piece in pieces for each in (piece, bytes(-len(piece) % 8)))
    return NUMBER.pack(len(body)) + body


def text_pieces(text: str) -> list[Piece]:
    encoded = text.replace("\0", "\\0").encode(errors="backslashreplace") + b"\0"
    return [NUMBER.pack(len(encoded)), encoded]


def type_pieces(arrow_type: pa.DataType) -> Iterator[Piece]:
    if pa.types.is_struct(arrow_type):
        yield NUMBER.pack(_STRUCT) + NUMBER.pack(arrow_type.num_fields)
        for field in arrow_type:
            yield from (*text_pieces(field.name), *type_pieces(field.type))
    elif pa.types.is_list(arrow_type):
        yield from (NUMBER.pack(_LIST), *type_pieces(arrow_type.value_type))
    else:
        yield NUMBER.pack(_NUMBER_OF[arrow_type])


def vector_pieces(array: pa.Array) -> Iterator[Piece]:
    """Of an array whose type `type_pieces` takes."""
    arrow_type, rows, first = array.type, len(array), array.offset
    yield NUMBER.pack(array.null_count)
    if array.null_count:
        yield np.packbits(~null_mask(array), bitorder="little").tobytes()
    if pa.types.is_struct(arrow_type):
        for child in array.flatten():  # in which a NULL's fields are NULL, as DuckDB needs them
            yield from vector_pieces(child)
    elif not rows:
        is_list = pa.types.is_list(arrow_type)
        yield bytes(4 * (is_list or arrow_type in _STRINGS.values()))
        yield from vector_pieces(array.values[:0]) if is_list else ()
    elif arrow_type == pa.bool_():
        yield array.fill_null(False).to_numpy(zero_copy_only=False).tobytes()
    elif pa.types.is_primitive(arrow_type):
        yield array.buffers()[1].slice(first * arrow_type.byte_width, rows * arrow_type.byte_width)
    else:
        offsets = np.frombuffer(array.buffers()[1], np.int32, rows + 1, 4 * first)
        start, end = int(offsets[0]), int(offsets[-1])
        yield (offsets - start).tobytes()
        if pa.types.is_list(arrow_type):
            yield from vector_pieces(array.values[start:end])
        elif end > start:
            yield array.buffers()[2].slice(start, end - start)


# The server


class Canceller:
    """Interrupts the calls under way at a SIGINT. The extension blocks that, so only one thread sees it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: dict[int, object] = {}  # by thread, what stands for its call
        threading.Thread(target=self._listen, daemon=True).start()

    def call(self, request: bytes) -> pa.Array:
        """KeyboardInterrupt may come from this, but never after it."""
        thread = threading.get_ident()
        try:
            self._running[thread] = object()
            return _called(request)
        finally:
            with self._lock:
                if not self._running.pop(thread, None):
                    _raise_in(thread, None)

    def _listen(self) -> None:
        while signal.sigwait({signal.SIGINT}):
            calls = self._running.copy()
            while calls := {thread: call for thread, call in calls.items() if not self._ends(thread, call)}:
                time.sleep(RETRY_SECONDS)

    def _ends(self, thread: int, call: object) -> bool:
        """Whether the call is over, or has now been interrupted."""
        with self._lock:
            if self._running.get(thread) is not call:
                return True
            if is_importing(sys._current_frames()[thread]):
                return False
            del self._running[thread]
            _raise_in(thread, KeyboardInterrupt)
            return True


def _raise_in(thread: int, exception: type[BaseException] | None) -> None:
    """At its next step in Python. None takes back one that is still to come."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread), exception and ctypes.py_object(exception)
    )


def serve(channels: int) -> NoReturn:
    """Until standard input has a byte or closes, as it does however the extension's program ends."""
    last = FIRST_DESCRIPTOR + 2 * channels
    canceller = Canceller()
    warnings.simplefilter("always", CubeWarning)  # each statement gets its own
    os.write(FIRST_DESCRIPTOR + 1, _greeting())
    for requests in range(FIRST_DESCRIPTOR, last, 2):
        threading.Thread(target=_attend, args=(requests, requests + 1, canceller), daemon=True).start()
    os.read(sys.stdin.fileno(), 1)
    _end()


def _end() -> NoReturn:
    remove_temporary_folders()
    os._exit(0)  # without waiting for a fit's threads


def _greeting() -> bytes:
    pieces = text_pieces(version("duckcube"))
    for udf in UDFS:
        pieces += [*text_pieces(udf.name), NUMBER.pack(udf.side_effects), *type_pieces(udf.returns)]
    return framed(pieces)


def _attend(reading: int, writing: int, canceller: Canceller) -> NoReturn:
    try:
        with open(reading, "rb") as requests, open(writing, "wb") as replies:
            while length := requests.read(NUMBER.size):
                replies.write(framed(_reply(requests.read(*NUMBER.unpack(length)), canceller)))
                replies.flush()
    finally:
        _end()  # a channel that stayed silent would hang its caller


def _reply(request: bytes, canceller: Canceller) -> list[Piece]:
    try:
        result = canceller.call(request)
    except CubeError as error:
        return text_pieces(str(error))
    except KeyboardInterrupt:
        return text_pieces("Cancelled.")
    except MemoryError:
        return text_pieces("duckcube ran out of memory. Ask for less at once.")
    except Exception:
        return text_pieces(f"duckcube failed, which is a bug.\n{traceback.format_exc()}")
    return [*text_pieces(""), *vector_pieces(result)]


def _called(request: bytes) -> pa.Array:
    name, calls, arguments = read_request(request)
    udf = _BY_NAME[name]
    try:
        if udf.arrow:
            result = udf.function(*(pa.chunked_array([each]) for each in arguments))
        else:
            result = _by_row(udf, calls, arguments)
    finally:
        # The call that would collect it may come through another channel, and an error of ours is plain.
        refusal = noted_refusal()
    if refusal:
        raise CubeError(refusal)
    assert len(result) == calls, name
    return result if result.type == udf.returns else result.cast(udf.returns)


def _by_row(udf: Udf, calls: int, arguments: list[pa.Array]) -> pa.Array:
    columns = [list(map(to_python, array)) for array in arguments]
    for array, values in zip(arguments, columns, strict=True):
        if pa.types.is_map(array.type):
            values[:] = [None if pairs is None else dict(pairs) for pairs in values]
    rows = zip(*columns, strict=True) if columns else [()] * calls
    return pa.array([udf.function(*row) for row in rows], udf.returns)
