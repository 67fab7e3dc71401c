"""A request's conditions, as boxes as far as they can be."""

from contextlib import suppress

from duckcube.ask.boxes import Boxes
from duckcube.ask.regions import NOTHING, Box, pack
from duckcube.cells.classes import classify, limit_of
from duckcube.cells.context import Context
from duckcube.cells.shapes import is_plain
from duckcube.parse.conditions import MAX_BOXES
from duckcube.parse.strings import read_term
from duckcube.parse.terms import TRUE, Term, cast, operator
from duckcube.values.errors import CubeError


class Where:
    """A row passes if it is in the `boxes`, and meets the `rest`, which are tried on each cell."""

    def __init__(self, context: Context) -> None:
        self.context, self.rest = context, list[Term]()
        self._boxes: list[Box] = [{}]
        plain = [term for term in context.request.where if is_plain(term)]
        others = [term for term in context.request.where if not is_plain(term)]
        if plain and not self._read(operator("AND", *plain)):
            others = [term for term in plain if not self._read(term)] + others
        for term in map(_holds, others):
            if len(term.columns) == 1:
                self._sort_out(term, *term.columns)
            else:
                self.rest.append(term)
        self.boxes = self._packed()

    def _read(self, condition: Term) -> bool:
        with suppress(CubeError):
            boxes = read_term(self.context.model.schema, condition, self.context.session)
            if len(boxes) * len(self._boxes) <= MAX_BOXES:
                self._narrow(boxes)
                return True
        return False

    def _sort_out(self, term: Term, name: str) -> None:
        position = self.context.position(name)
        classes = classify(self.context, name, (term,), limit_of(self._packed(), position))
        outcomes = classes.outcomes[term].to_pylist()
        self._narrow([{position: classes.region(outcomes.index("true")) if "true" in outcomes else NOTHING}])

    def _narrow(self, boxes: list[Box]) -> None:
        self._boxes = [
            ours | {j: region & ours[j] if j in ours else region for j, region in theirs.items()}
            for ours in self._boxes
            for theirs in boxes
        ]

    def _packed(self) -> Boxes:
        return pack(self.context.model.columns, [self._boxes])


def _holds(condition: Term) -> Term:
    return operator("IS NOT DISTINCT FROM", cast(condition, "BOOLEAN"), TRUE)
