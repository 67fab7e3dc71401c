"""Keys: integers that sort as an ordered column's values do; and the lattices that they sit on.

An integer is its own key, a DECIMAL's is its unscaled value, a DATE's is its day, and a time's is
its microsecond (nanosecond for the _NS types). A float's is its float64 bits, made monotone.

A lattice is the evenly spaced points that most of a column's values sit on, such as whole cents. Its `grid`
is for floats the points per unit (100 for cents, 0 for no lattice), and for every other type the keys from
one point to the next.
"""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from duckcube.values.arrays import Bools, Floats, Keys
from duckcube.values.column import INTEGER_RANGES, TIME_TYPES, Column
from duckcube.values.errors import CubeError
from duckcube.values.text import brief

INT64_MAX = 2**63 - 1
INFINITY_KEY = 0x7FF0_0000_0000_0000
NAN_KEY = INFINITY_KEY + 1
SECONDS_PER_DAY = 86_400
_EXACT_NUMBER = re.compile(r"(-?[0-9]{1,40})(?:\.([0-9]{1,38}))?")
_FLOAT_NUMBER = re.compile(r"-?(?:inf|[0-9]{1,40}(?:\.[0-9]{1,40})?(?:e[-+]?[0-9]{1,3})?)|nan")
MOST_DECIMALS = 9
LARGEST_POINT = 2**50  # further out, a double cannot tell neighbouring points apart
SHARE_ON_GRID = 0.9
_CLOCK_STEPS = (86_400, 3_600, 1_800, 900, 300, 60)


def as_keys(values: Iterable[int] | Keys) -> Keys:
    """Integers as int64 if they all fit, else as Python ints."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "i":
        return values.astype(np.int64, copy=False)
    integers = values.tolist() if isinstance(values, np.ndarray) else list(values)
    try:
        return np.array(integers, dtype=np.int64)
    except OverflowError:
        return np.array([int(value) for value in integers], dtype=object)


@lru_cache(maxsize=1024)
def key_range(column: Column) -> tuple[int, int]:
    """The least and greatest keys of the column's type."""
    if column.is_float:
        return -INFINITY_KEY, NAN_KEY
    if column.sql_type in TIME_TYPES:
        return 0, SECONDS_PER_DAY * column.keys_per_unit
    if column.is_temporal:
        infinity = 2**31 - 1 if column.sql_type == "DATE" else INT64_MAX
        return -infinity, infinity
    if column.precision:
        return 1 - 10**column.precision, 10**column.precision - 1
    return INTEGER_RANGES[column.sql_type]


def finite_range(column: Column) -> tuple[int, int]:
    """The least and greatest keys that are not NaN, an infinity or an infinite date."""
    least, greatest = key_range(column)
    if column.is_float or has_infinite_dates(column):
        return least + 1, -least - 1
    return least, greatest


def has_infinite_dates(column: Column) -> bool:
    return column.is_temporal and column.sql_type not in TIME_TYPES


def float_keys(values: Floats) -> Keys:
    """Keys of floats, where -0 is 0 and every NaN is one key above infinity, as in DuckDB."""
    bits = np.asarray(values, dtype=np.float64).view(np.int64)
    magnitude = bits & INT64_MAX
    sign = bits >> 63
    return np.where(magnitude > INFINITY_KEY, NAN_KEY, (magnitude ^ sign) - sign)


def to_numbers(column: Column, keys: Keys) -> Floats:
    """Keys as float64 in the column's own units: days for a DATE, seconds for times and timestamps."""
    keys = np.asarray(keys)
    if column.is_float:
        keys = keys.astype(np.int64, copy=False)
        bits = np.abs(keys) | (keys & ~INT64_MAX)
        # The bits just above infinity are a signalling NaN, which would warn in arithmetic.
        return np.where(keys > INFINITY_KEY, np.nan, bits.view(np.float64))
    numbers = keys.astype(np.float64)
    if column.keys_per_unit != 1:
        numbers /= float(column.keys_per_unit)
    if has_infinite_dates(column):
        least, greatest = key_range(column)
        numbers[keys <= least] = -np.inf
        numbers[keys >= greatest] = np.inf
    return numbers


def nearest_keys(column: Column, numbers: Floats) -> Keys:
    """The reverse of `to_numbers`."""
    if column.is_float:
        return float_keys(numbers.ravel()).reshape(numbers.shape)
    (least, greatest), keys = key_range(column), np.rint(np.nan_to_num(numbers * column.keys_per_unit))
    if max(least, -(2**53)) <= keys.min(initial=0) and keys.max(initial=0) <= min(greatest, 2**53):
        return keys.astype(np.int64)
    return as_keys(int(min(max(key, least), greatest)) for key in keys.ravel().tolist()).reshape(
        numbers.shape
    )


def is_precise(column: Column, numbers: Floats) -> Bools:
    """Whether a double tells them from their neighbours."""
    keys = np.abs(numbers) * column.keys_per_unit
    return np.asarray(column.is_float | ~np.isfinite(keys) | (keys < 2**52))


def offsets(column: Column, keys: Keys, origin: int | Keys) -> Floats:
    """Finite keys less `origin`, without rounding either first. Divide by `keys_per_unit` for own units."""
    origins = as_keys([origin]) if isinstance(origin, int) else origin
    if column.is_float:
        numbers = to_numbers(column, keys)
        return numbers - to_numbers(column, origins) if origins.any() else numbers
    if not origins.any():
        return keys.astype(np.float64)
    difference = keys - origins
    may_wrap = difference.dtype != object and _largest(keys) + _largest(origins) > INT64_MAX
    if may_wrap and ((difference < 0) != (keys < origins)).any():
        difference = keys.astype(object) - origins.astype(object)
    return np.asarray(difference.astype(np.float64))


def distances(column: Column, keys: Keys, origin: int) -> Floats:
    """`offsets`, held to what can be added up."""
    with np.errstate(over="ignore"):
        return np.clip(offsets(column, keys, origin), -1e300, 1e300)


def is_finite(column: Column, keys: Keys) -> Bools:
    if not (column.is_float or has_infinite_dates(column)):
        return np.ones(np.shape(keys), dtype=bool)
    least, greatest = finite_range(column)
    return np.asarray((keys >= least) & (keys <= greatest), dtype=bool)


def to_text(column: Column, keys: Keys) -> list[str]:
    """Short text that `from_text` reads back exactly: numbers as SQL writes them, times as their keys."""
    if column.is_float:
        write = _single_text if column.sql_type == "FLOAT" else repr
        return [write(number) for number in to_numbers(column, keys).tolist()]
    if column.scale:
        return [_decimal_text(key, column.scale) for key in keys.tolist()]
    return [str(key) for key in keys.tolist()]


def from_text(column: Column, texts: Sequence[str]) -> Keys:
    if column.is_float:
        return float_keys(np.array([_read_float(column, text) for text in texts], dtype=np.float64))
    return as_keys([_read_exact(column, text) for text in texts])


def _largest(keys: Keys) -> int:
    return max(int(keys.max(initial=0)), -int(keys.min(initial=0)))


def _decimal_text(key: int, scale: int) -> str:
    whole, fraction = divmod(abs(key), 10**scale)
    return f"{'-' if key < 0 else ''}{whole}.{fraction:0{scale}d}"


def _nearest_single(number: float) -> np.float32:
    with np.errstate(over="ignore", under="ignore"):
        return np.float32(number)


def _single_text(number: float) -> str:
    # A key between two FLOATs is written at full length, which tells it from a FLOAT's short form.
    single = _nearest_single(number)
    shortest = float(np.format_float_scientific(single, unique=True))
    return repr(shortest) if float(single) == number else f"{number:.17e}"


def _read_float(column: Column, text: str) -> float:
    if not (isinstance(text, str) and _FLOAT_NUMBER.fullmatch(text)):
        raise _unreadable(column, text)
    number = float(text)
    if column.sql_type == "FLOAT" and text != f"{number:.17e}":
        return float(_nearest_single(number))
    return number


def _read_exact(column: Column, text: str) -> int:
    match = _EXACT_NUMBER.fullmatch(text) if isinstance(text, str) else None
    if match is None or len(match[2] or "") > column.scale:
        raise _unreadable(column, text)
    key = int(match[1] + (match[2] or "").ljust(column.scale, "0"))
    least, greatest = key_range(column)
    if not least <= key <= greatest:
        raise _unreadable(column, text)
    return key


def _unreadable(column: Column, text: object) -> CubeError:
    return CubeError(
        f"{brief(repr(text))} is not a value of the {column.sql_type} column {column.name!r}. "
        "If it comes from a stored model, restore the model or fit it again."
    )


def find_grid(column: Column, keys: Keys) -> int:
    """The coarsest lattice that holds nearly all of these finite keys."""
    if column.is_float:
        grids = [10**decimals for decimals in range(MOST_DECIMALS + 1)]
    else:
        grids = [10**digits for digits in range(12, 0, -1)]
        if column.is_temporal and column.keys_per_unit > 1:
            grids = [seconds * column.keys_per_unit for seconds in _CLOCK_STEPS] + grids
    # Zero is on every lattice, and a column may be mostly zeros.
    keys = keys[keys != 0]
    fitting = (g for g in grids if len(keys) and to_points(column, g, keys)[1].mean() >= SHARE_ON_GRID)
    return next(fitting, 0 if column.is_float else 1)


def to_points(column: Column, grid: int, keys: Keys) -> tuple[Keys, Bools]:
    """Each key's point number, which fits 64 bits with room to spare, and whether it has one."""
    if column.is_float:
        numbers = to_numbers(column, keys)
        near = np.abs(numbers) < LARGEST_POINT / max(grid, 1)
        points = np.rint(np.where(near, numbers, 0.0) * grid).astype(np.int64)
        return points, near & (grid > 0) & (from_points(column, max(grid, 1), points) == keys)
    points = keys // grid
    on_grid = np.asarray((keys % grid == 0) & (points > -(2**61)) & (points < 2**61), dtype=bool)
    return np.where(on_grid, points, 0).astype(np.int64), on_grid


def is_off_lattice(column: Column, grid: int, keys: Keys) -> Bools:
    """For finite keys. Quicker than `to_points`, since the counting pass asks it of every row."""
    if not column.is_float:
        return np.asarray(keys // grid * grid != keys, dtype=bool)
    numbers = to_numbers(column, keys)
    with np.errstate(over="ignore"):
        return np.asarray(_value_at(column, grid, np.rint(numbers * grid)) != numbers)


def can_miss_lattice(column: Column, grid: int) -> bool:
    """Whether there is a lattice, and a value could miss it."""
    return grid > (0 if column.is_float else 1)


def lies_within(column: Column, coarse: int, fine: int) -> bool:
    """Whether every point of one lattice is a point of another."""
    return (coarse > 0 and fine % coarse == 0) if column.is_float else coarse % fine == 0


def from_points(column: Column, grid: int, points: Keys) -> Keys:
    if column.is_float:
        return float_keys(_value_at(column, grid, points))
    return as_keys(points.astype(object) * grid)


def lattice_points(column: Column, grid: int, low: Keys, high: Keys, last: Keys) -> tuple[Floats, Floats]:
    """The share of the way from `low` to `high` that ends with key `last`, and the points in between.

    Where there are fewer than two points, the share is one of distance.
    """
    if column.is_label or not column.is_float:
        points = (_distance(low, high) // grid).astype(float) + 1
        return ((_distance(low, last) // grid).astype(float) + 1) / points, points
    numbers = to_numbers(column, np.array([low, high, last]))
    with np.errstate(all="ignore"):
        share = (numbers[2] - numbers[0]) / (numbers[1] - numbers[0])
        if not grid:
            return share, np.zeros(len(share))
        nearest = np.rint(numbers * grid)
        value = _value_at(column, grid, nearest)
        before = nearest[0] - (value[0] >= numbers[0])
        points, reached = nearest[1:] - (value[1:] > numbers[1:]) - before
        usable = (points > 1) & (np.abs(nearest[:2]).max(axis=0) < LARGEST_POINT)
        return np.where(usable, reached / points, share), np.where(usable, points, 0.0)


def _value_at(column: Column, grid: int, points: Floats | Keys) -> Floats:
    values: Floats = points / grid
    return values.astype(np.float32).astype(float) if column.sql_type == "FLOAT" else values


def _distance(low: Keys, high: Keys) -> Keys:
    """high - low, which may need all 64 bits."""
    distance = high - low
    return distance if distance.dtype == object else distance.view(np.uint64)
