"""What a person sees of a fit: the types that were read, and a progress bar once it proves long."""

import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

from duckcube.files.opening import OpenedFile
from duckcube.values.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress

PATIENCE_SECONDS = 1.5
FRAME_SECONDS = 0.25


class ProgressBar:
    """A `Progress`, drawn inside `with`. With `wanted` None, it shows only in a terminal or a notebook."""

    def __init__(self, wanted: bool | None) -> None:
        self.wanted = wanted
        self.latest: tuple[str, float | None] = "reading", None
        self.over = threading.Event()
        self.drawing = threading.Thread(target=self._draw, name="duckcube-progress", daemon=True)

    def __enter__(self) -> Self:
        self.drawing.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.over.set()
        self.drawing.join()

    def __call__(self, stage: str, done: float | None) -> None:
        self.latest = stage, done

    def describe(self, file: OpenedFile) -> None:
        if self.wanted is not False:
            types = ", ".join(f"{name} {sql_type}" for name, sql_type in file.types.items())
            for line in (f"Read {types}", *(f"Note: {note}" for note in file.notes)):
                # A notebook paints stderr as an error.
                print(printable(line), file=sys.stdout if _in_notebook() else sys.stderr)

    def _draw(self) -> None:
        if self.wanted is False or self.over.wait(PATIENCE_SECONDS):
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        console = Console(stderr=True)
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
        bar = Progress(*columns, console=console, auto_refresh=False, transient=True, redirect_stdout=False)
        if _in_notebook():
            self._draw_in_notebook(bar)
        elif console.is_interactive:
            with bar:
                for _ in self._frames(bar):
                    bar.refresh()
        elif self.wanted:  # into a log, so a line for each stage
            said = None
            for stage in self._frames(bar):
                if stage != said:
                    print(said := stage, file=sys.stderr)

    def _draw_in_notebook(self, bar: "Progress") -> None:
        """Rich's own live display would need ipywidgets."""
        ipython = sys.modules["IPython"].display
        shown = ipython.display(ipython.HTML(""), display_id=True)
        for _ in self._frames(bar):
            shown.update(bar.make_tasks_table(bar.tasks))
        shown.update(ipython.HTML(""))

    def _frames(self, bar: "Progress") -> Iterator[str]:
        while not self.over.is_set():
            stage, done = self.latest
            for task in bar.task_ids:  # a task cannot lose its total, and a stage may have none
                bar.remove_task(task)
            bar.update(bar.add_task(stage, total=None if done is None else 1), completed=done or 0)
            yield stage
            self.over.wait(FRAME_SECONDS)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")
