"""The arguments of a fit, checked. A model keeps them, so that an update can honour them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple, Self, TypeGuard

import numpy as np

from duckcube.model.grouping import describe, read_grouping
from duckcube.model.queries import FittedQuery, RollupCandidate
from duckcube.values.arrays import Floats
from duckcube.values.column import Column, find_name, name_list
from duckcube.values.errors import CubeError
from duckcube.values.text import brief

MOST_COLUMNS = 500
USUAL_BUDGET, QUERIES_BUDGET, LARGEST_BUDGET = 256_000, 32_000_000, 64_000_000
MOST_CLUSTERS = 20_000
LONGEST_PART_NAME = 200
LEAST_WEIGHT = 1e-3  # of the largest; a column of weight 0 must still be binned

_SIZE = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{1,15})?)\s*([a-z]*)\s*", re.IGNORECASE)
_BYTES = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
_COLUMN_NAMES = "a list of column names, such as ['origin', 'distance']"
_CHOICES = {
    "method": ("histogram", "gaussian"),
    "covariance": ("diagonal", "full"),
    "algorithm": ("em", "kmeans"),
}
_WHOLE_RANGES = {
    "outliers": (0, 2**63 - 1),
    "clusters": (1, MOST_CLUSTERS),
    "tile_points": (1, 2**63 - 1),
    "seed": (-(2**63), 2**63 - 1),
}


class Method(NamedTuple):
    """What the format and the budget must know of a density. summaries/ has what it does."""

    name: str  # as `method :=` takes it
    default_covariance: str
    # Whether a cluster is divided, and each piece has histograms. If not, it is a Gaussian.
    has_subclusters: bool
    correlation_levels: tuple[float, int]  # a stored correlation is whole steps of this size, at most so many


METHODS = {
    "histogram": Method("histogram", "full", True, (1 / 8, 7)),  # fifteen levels, which pack into four bits
    "gaussian": Method("gaussian", "diagonal", False, (1 / 1000, 1000)),
}


@dataclass(frozen=True)
class Settings:
    """A fit's arguments, with their defaults."""

    budget: int = USUAL_BUDGET
    measure: str | None = None
    categorical: tuple[str, ...] = ()
    weights: dict[str, float] = field(default_factory=dict)
    outliers: int | None = None
    method: Method = METHODS["histogram"]
    covariance: str | None = None
    algorithm: str = "em"
    clusters: int | None = None
    tile_points: int | None = None
    tile_accuracy: float | None = None
    tile_percentage: float | None = None
    part: str | None = None
    seed: int = 0
    totals: tuple[str, ...] | None = None  # groupings, beside automatic ones; none at all if it is empty
    # The rest are not read from arguments: a fit supplies them.
    unfitted: tuple[str, ...] | None = None  # the source's other columns, if they are known
    grows: bool = True  # no budget was given, so it may rise for queries, and in an update
    part_by: str | None = None  # of the fit that made the part, so that a refresh can sort rows as it did
    queries: tuple[FittedQuery, ...] = ()
    looked_up: tuple[tuple[str, int, int], ...] = ()  # each lookup's name, and its table's census at the time
    # Only a part that is kept whole stores these two, for the totals that it will have once it is not.
    candidates: tuple[RollupCandidate, ...] = ()  # totals that the user's queries would like
    zone: str = ""  # in which totals cut a TIMESTAMPTZ into days

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> Self:
        """From a user's or a stored model's arguments. None stands for the default."""
        for name in arguments:
            if name not in ARGUMENTS:
                raise CubeError(f"There is no argument {brief(name)!r}. Use {', '.join(ARGUMENTS)}.")
        given = {name: _read(name, value) for name, value in arguments.items() if value is not None}
        settings = cls(**given, grows="budget" not in given)
        if settings.clusters and settings.tiles_given.keys() - {"points"}:
            raise CubeError(
                "clusters fixes K, so tile_accuracy and tile_percentage cannot stop growth. "
                "Pass one or the other."
            )
        return settings

    def changed(self) -> dict[str, Any]:
        """What `read` needs to make these settings again."""
        default = vars(Settings()) | ({} if self.grows else {"budget": None})
        changed = {name: value for name in ARGUMENTS if (value := getattr(self, name)) != default[name]}
        return changed | ({"method": self.method.name} if "method" in changed else {})

    @property
    def correlated(self) -> bool:
        return (self.covariance or self.method.default_covariance) == "full"

    @property
    def tiles_given(self) -> dict[str, Any]:
        given = {name: getattr(self, f"tile_{name}") for name in ("points", "accuracy", "percentage")}
        return {name: value for name, value in given.items() if value is not None}

    def apply(self, columns: Sequence[Column]) -> tuple[Self, tuple[Column, ...]]:
        """These settings with names spelled as the columns spell them, and the columns as fitted."""
        if not 0 < len(columns) <= MOST_COLUMNS:
            raise CubeError(
                f"A model takes 1 to {MOST_COLUMNS} columns, not {len(columns)}. List them in cols."
            )

        def position(argument: str, name: str) -> int:
            names = [column.name for column in columns]
            if (found := find_name(names, name)) is None:
                raise CubeError(
                    f"{argument} names {brief(name)!r}, which is not a fitted column. "
                    f"Use one of {name_list(names)}."
                )
            return found

        codes = {position("categorical", name) for name in self.categorical}
        fitted = tuple(replace(c, categorical=True) if j in codes else c for j, c in enumerate(columns))
        weights = {columns[position("weights", name)].name: w for name, w in self.weights.items()}
        if len(weights) == len(columns) and not any(weights.values()):
            raise CubeError("weights are all 0. Give at least one column a positive weight.")
        measure = None
        if self.measure is not None:
            column = fitted[position("measure", self.measure)]
            require_measure(column)
            measure = column.name
        totals = self.totals and tuple(
            dict.fromkeys(describe(read_grouping(text, fitted, ""), fitted) for text in self.totals)
        )
        return replace(self, measure=measure, weights=weights, categorical=(), totals=totals), fitted

    def weight_of(self, columns: Sequence[Column]) -> Floats:
        """(D,) how much each column's accuracy matters, scaled to a mean of 1."""
        weights = np.array([self.weights.get(column.name, 1.0) for column in columns])
        weights = np.maximum(weights / (weights.max() or 1.0), LEAST_WEIGHT)
        return np.asarray(weights / weights.mean())

    def rng(self, purpose: int) -> np.random.Generator:
        """Each `purpose` has numbers of its own, so that one step's draws do not move another's."""
        return np.random.default_rng([self.seed % 2**64, purpose])


_FOUND_OUT = ("unfitted", "grows", "part_by", "queries", "looked_up", "candidates", "zone")
ARGUMENTS = tuple(each.name for each in fields(Settings) if each.name not in _FOUND_OUT)


def require_measure(column: Column, refusal: type[CubeError] = CubeError) -> None:
    if column.is_numeric:
        return
    if column.categorical:
        cause = "is categorical, so it cannot be a measure. Fit it without categorical"
    elif column.is_temporal:
        cause = (
            f"is a {column.sql_type}, and a measure must be a number. For its least, greatest or median "
            "value use approx_query, or fit epoch() of it as a column. cube_columns has its two ends"
        )
    elif column.sql_type == "VARCHAR":
        cause = (
            "is text, and a measure must be a number. A file named in SQL is read as FROM reads it: "
            "cast the column in the source, or use `duckcube fit`"
        )
    else:
        cause = f"is a {column.sql_type}, and a measure must be a number. Cast it in the source"
    raise refusal(f"Column {column.name!r} {cause}.")


def read_names(argument: str, value: Any, wanted: str = _COLUMN_NAMES) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else value
    if not (isinstance(names, Sequence) and all(map(is_name, names))):
        raise _refusal(argument, value, wanted)
    return tuple(names)


def read_cols(cols: Any) -> tuple[str, ...]:
    """The columns to fit, or none for all of them."""
    names = () if cols is None else read_names("cols", cols.tolist() if hasattr(cols, "tolist") else cols)
    if cols is not None and not 0 < len(names) == len({name.encode().lower() for name in names}):
        raise CubeError(f"cols cannot be {brief(str(list(names)))}. It must name each column to fit once.")
    return names


def is_name(value: object) -> TypeGuard[str]:
    """Whether SQL can quote it."""
    return isinstance(value, str) and value != "" and "\0" not in value


def is_number(value: object) -> TypeGuard[float | Decimal]:
    return isinstance(value, (Real, Decimal)) and not isinstance(value, bool) and math.isfinite(value)


def _read(name: str, value: Any) -> Any:
    if name == "budget":
        return _read_budget(value)
    if name == "categorical":
        return read_names(name, value)
    if name == "totals":
        return read_names(name, value, "a list of groupings, such as ['sold_at=day,country', 'customer_id']")
    if name == "weights":
        if not (isinstance(value, Mapping) and all(is_number(w) and w >= 0 for w in value.values())):
            raise _refusal(name, value, "a number of 0 or more for each column, such as {fare: 3}")
        return {str(column): float(weight) for column, weight in value.items()}
    if name in _CHOICES:
        if not (isinstance(value, str) and value.lower() in _CHOICES[name]):
            raise _refusal(name, value, " or ".join(map(repr, _CHOICES[name])))
        return METHODS[value.lower()] if name == "method" else value.lower()
    if name in _WHOLE_RANGES:
        least, most = _WHOLE_RANGES[name]
        if not (is_number(value) and value % 1 == 0 and least <= value <= most):
            limits = f" from {least} to {most:,}" if name == "clusters" else f" of {least} or more"
            raise _refusal(name, value, "a whole number" + (limits if least >= 0 else " of 64 bits"))
        return int(value)
    if name.startswith("tile_"):
        if not (is_number(value) and 0 < value < 1):
            raise _refusal(name, value, "a fraction between 0 and 1, such as 0.8")
        return float(value)
    if name == "part" and not (isinstance(value, str) and 0 < len(value) <= LONGEST_PART_NAME):
        raise _refusal(name, value, f"text of 1 to {LONGEST_PART_NAME} characters; cast a date to VARCHAR")
    if not isinstance(value, str):
        raise _refusal(name, value, "a column's name, in quotes")
    return value


def _read_budget(value: Any) -> int:
    match = _SIZE.fullmatch(str(value)) if isinstance(value, (str, Integral)) else None
    if match is None or match[2].lower() not in _BYTES:
        raise _refusal("budget", value, "a size such as '256KB' or '1MB'")
    size = int(Decimal(match[1]) * _BYTES[match[2].lower()])
    if size > LARGEST_BUDGET:
        raise _refusal("budget", value, f"at most '{LARGEST_BUDGET // 10**6}MB'; past that, keep a sample")
    return size


def _refusal(name: str, value: Any, wanted: str) -> CubeError:
    shown = str(value) if isinstance(value, Decimal) else repr(value)
    return CubeError(f"{name} cannot be {brief(shown)}. It must be {wanted}.")
