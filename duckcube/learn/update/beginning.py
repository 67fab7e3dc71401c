"""Where an update begins: which parts become one, with what settings, and which rows they have seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from duckcube.learn.fingerprint import fingerprint_of
from duckcube.learn.totals.keeping import ANOTHER_PART, can_join, named_of
from duckcube.model.intake import Intake, marks
from duckcube.model.part import Part
from duckcube.model.settings import Settings
from duckcube.values.errors import CubeError
from duckcube.values.text import brief


class Update(NamedTuple):
    """The arguments of an update, checked."""

    part: str | None = None
    repeat: bool = False
    budget: int | None = None

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> Self:
        settings = Settings.read({name: arguments[name] for name in ("part", "budget")})
        if (repeat := arguments["repeat"]) not in (None, True, False):
            raise CubeError(f"repeat cannot be {brief(repr(repeat))}. It must be true or false.")
        return cls(settings.part, bool(repeat), None if settings.grows else settings.budget)


@dataclass(frozen=True)
class Beginning:
    update: Update
    parts: Sequence[Part]
    joining: Sequence[Part]  # first the host, which has the most named totals; then the largest first
    apart: Sequence[Part]  # those that stay as they are, since named totals would be lost if they joined

    @classmethod
    def of(cls, parts: Sequence[Part], update: Update) -> Self:
        others = sorted(parts, key=_size, reverse=True)
        host = others.pop(max(range(len(parts)), key=lambda place: len(named_of(others[place]))))
        apart = [part for part in others if not can_join(host, part)]
        if apart and update.part:
            first, second = (brief(str(part.settings.part)) for part in (host, apart[0]))
            raise CubeError(
                f"Parts {first!r} and {second!r} were fitted with different totals, which one part could not "
                f"keep. Leave out part :=, so that they stay apart, or {ANOTHER_PART}."
            )
        return cls(update, parts, [host, *(part for part in others if can_join(host, part))], apart)

    @cached_property
    def settings(self) -> Settings:
        """The largest part's, but any may give the budget, the measure, or totals to keep."""
        host, update = self.joining[0], self.update
        each = [part.settings for part in sorted(self.joining, key=_size, reverse=True)]
        asking = [host.settings] if host.clustered_rows else each
        names = tuple(dict.fromkeys(name for own in asking for name in own.totals or ()))
        return replace(
            each[0],
            part=update.part,
            budget=update.budget or max(own.budget for own in each),
            grows=not update.budget and any(own.grows for own in each),
            measure=next((own.measure for own in each if own.measure), None),
            totals=names or (() if all(own.totals == () for own in asking) else None),
            wishes=tuple(dict.fromkeys(wish for own in asking for wish in own.wishes)),
            zone=next((own.zone for own in asking if own.zone), ""),
        )

    @cached_property
    def intake(self) -> Intake:
        return _intake_of(self.joining)

    def require_new(self, fingerprint: int) -> None:
        if not self.update.repeat and _intake_of(self.parts).has(fingerprint):
            raise CubeError(
                "The model has already taken in a batch with these very rows, in the columns that it holds, "
                "so they would count twice. Leave the batch out, or if its rows are new pass repeat := true."
            )


def _size(part: Part) -> tuple[int, int]:
    return part.clustered_rows, part.rows


def _intake_of(parts: Sequence[Part]) -> Intake:
    """Each of several parts counts as a batch, and so do all together."""
    each = [
        part.intake
        if part.clustered_rows or part.intake.fingerprint is not None
        else Intake.of_batch(fingerprint_of(part.outliers))
        for part in parts
    ]
    joined = sum(each, Intake(0))
    wholes = marks(*(own.fingerprint for own in (*each, joined))) if len(parts) > 1 else frozenset()
    return replace(joined, batches=joined.batches | wholes)
