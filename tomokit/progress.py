"""Showing a run's progress: a bar in a notebook or on a terminal, and plain lines in a log."""

import html
import math
import sys
import time
from collections.abc import Callable
from typing import Self

from torch import Tensor

from tomokit.interfaces import Monitor, State

LINE_SECONDS = 10.0
"""In a log, a stage that goes on is reported this often."""

REDRAW_SECONDS = 0.25

LEAST_TIMED = 2.0
"""The seconds of work from which its pace is first judged."""

ANNOUNCEMENT = "preview: "
"""A stage that begins so names a file, and stays on a terminal."""


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel. IPython is asked only if something else has imported it."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Pace:
    """How fast a share has grown since it last fell, which is when a new piece of work began."""

    def __init__(self) -> None:
        self._first = self._last = (math.inf, 0.0)

    def note(self, fraction: float, seconds: float) -> None:
        if fraction < self._last[0] or fraction == 0:
            self._first = fraction, seconds
        self._last = fraction, seconds

    @property
    def time_left(self) -> str:
        """Words to add to a stage's name, or none while there is no telling."""
        done, seconds = (last - first for last, first in zip(self._last, self._first, strict=True))
        if not (done > 0 and seconds >= LEAST_TIMED and self._last[0] < 1):
            return ""
        left = seconds * (1 - self._last[0]) / done
        if left < 90:
            return f", about {math.ceil(left)} s left"
        return f", about {left / 60:.0f} min left" if left < 5400 else f", about {left / 3600:.1f} h left"


class ProgressBar(Monitor):
    """Shows the progress within a `with` block, and passes everything on to `monitor`.

    With `shown=None` it is shown in a notebook and nowhere else.
    """

    def __init__(self, monitor: Monitor | None = None, shown: bool | None = True) -> None:
        self._monitor, self._shown = monitor or Monitor(), in_notebook() if shown is None else shown
        self._display: _Lines | None = None
        self._stage, self._shown_at = "", 0.0
        self._pace = Pace()

    def __enter__(self) -> Self:
        if self._shown:
            self._display = _NotebookBar() if in_notebook() else _TerminalBar() if sys.stderr.isatty() else _Lines()
        return self

    def __exit__(self, *error: object) -> None:
        if self._display is not None:
            self._display.close()

    def progress(
        self, fraction: float, stage: str, objective: Tensor | None = None, image: Callable[[], Tensor] | None = None
    ) -> None:
        self._pace.note(fraction, time.monotonic())
        if self._display and (stage != self._stage or time.monotonic() > self._shown_at + self._display.seconds):
            self._stage, self._shown_at = stage, time.monotonic()
            self._display.show(fraction, stage + self._pace.time_left)
        self._monitor.progress(fraction, stage, objective, image)

    def checkpoint(self, state: Callable[[], State]) -> None:
        self._monitor.checkpoint(state)

    def resumed(self) -> State | None:
        return self._monitor.resumed()


class _Lines:
    seconds = LINE_SECONDS

    def show(self, fraction: float, stage: str) -> None:
        print(f"{fraction:4.0%} {stage}", file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


class _TerminalBar(_Lines):
    seconds = REDRAW_SECONDS

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        self._bar = Progress(
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=1 / REDRAW_SECONDS,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("reading", total=1.0)
        self._bar.start()

    def show(self, fraction: float, stage: str) -> None:
        if stage.startswith(ANNOUNCEMENT):
            self._bar.console.out(stage, highlight=False)
        # rich stops the clock of a task that reaches its total, but other stages follow the solver's.
        self._bar.update(self._task, completed=min(fraction, 0.999), description=stage)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar(_Lines):
    """Plain HTML, since the bars of rich and tqdm need ipywidgets there."""

    seconds = REDRAW_SECONDS

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._handle, self._began = DisplayHandle(), time.monotonic()
        self._handle.display(self._contents(0, "reading"), raw=True)

    def show(self, fraction: float, stage: str) -> None:
        self._handle.update(self._contents(fraction, stage), raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": "", "text/html": ""}, raw=True)

    def _contents(self, fraction: float, stage: str) -> dict[str, str]:
        words = f"{fraction:.0%}, {time.monotonic() - self._began:.0f} s: {stage}"
        return {"text/plain": words, "text/html": f'<progress value="{fraction:.3f}"></progress> {html.escape(words)}'}
