"""Progress on stderr: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import click
from torch import Tensor

from tomokit.interfaces import Monitor

if TYPE_CHECKING:
    from rich.progress import Progress

LINE_SECONDS = 10.0
"""Without a terminal, a stage that goes on is reported this often."""


class ProgressBar(Monitor):
    """Use it in a `with` block."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._bar: Progress | None = None
        self._stage, self._printed_at = "", 0.0

    def __enter__(self) -> Self:
        if sys.stderr.isatty() and not self._quiet:
            self._bar = _terminal_bar()
            self._bar.add_task("reading", total=1.0)
            self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def progress(
        self, fraction: float, stage: str, objective: Tensor | None = None, image: Callable[[], Tensor] | None = None
    ) -> None:
        if self._bar is not None:
            # rich stops the clock of a task that reaches its total, but other stages follow the solver's.
            self._bar.update(self._bar.task_ids[0], completed=min(fraction, 0.999), description=stage)
        elif not self._quiet and (stage != self._stage or time.monotonic() > self._printed_at + LINE_SECONDS):
            self._stage, self._printed_at = stage, time.monotonic()
            click.echo(f"{fraction:4.0%} {stage}", err=True)


def _terminal_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    return Progress(
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    )
