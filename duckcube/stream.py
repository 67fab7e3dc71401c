"""Fitting in one scan, and updating: the patent's scalable loop."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from duckcube.build import Build, Progress
from duckcube.fit.sample import Sample
from duckcube.fit.shrink import Size
from duckcube.model.part import Part
from duckcube.model.rows import Rows


class Stream:
    """Takes rows batch by batch, each once, in bounded memory."""

    def __init__(self, build: Build) -> None:
        self.build = build
        self.waiting = [Rows.empty(build.columns)]

    @classmethod
    def continuing(cls, parts: Sequence[Part], size: Size, progress: Progress) -> Self:
        stream = cls(Build(replace(parts[0].settings, part=None), parts[0].columns, size, progress))
        assert not any(part.clustered_rows for part in parts)
        stream.waiting += [part.outliers for part in parts]
        return stream

    def add(self, rows: Rows) -> None:
        self.waiting.append(rows)

    def finish(self) -> Part:
        rows = Rows.concat(self.waiting)
        part = self.build.start(Sample(rows.take(self.build.settings.rng(1).permutation(len(rows))), 1.0))
        assert isinstance(part, Part)
        return part
