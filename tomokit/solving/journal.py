"""The monitors that the pipeline gives to solvers."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from tomokit.interfaces import Estimate, Monitor, State
from tomokit.storage.checkpoint import Checkpoint
from tomokit.storage.folder import RunFolder
from tomokit.storage.instrument_record import Record

CHECKPOINT_SECONDS = 10.0
PATIENCE_SECONDS = 5.0
"""How long Ctrl-C waits for the solver to offer its state."""

HISTORY_SECONDS = 0.02
"""The least time between two points of one stage's history, which bounds its length."""


class Journal(Monitor):
    """Keeps a run's history and finished restarts, saves them in its folder, and tells the user's monitor."""

    def __init__(
        self, monitor: Monitor | None = None, folder: RunFolder | None = None, checkpoint: Checkpoint | None = None
    ) -> None:
        self._monitor, self._folder, self._record = monitor or Monitor(), folder, checkpoint or Checkpoint()
        self._saved_at = time.monotonic()
        self._began = self._saved_at - (self._record.history[-1][0] if self._record.history else 0)
        # Objectives stay on their device until they are wanted, so that a report never waits for it.
        self._points: list[tuple[float, str, Tensor]] = []
        self._stage, self._recorded_at = "", 0.0
        self._resumable = False
        self._interrupted_at: float | None = None

    @property
    def estimates(self) -> list[Estimate]:
        return self._record.estimates

    @property
    def instruments(self) -> dict[int, Record]:
        return self._record.instruments

    @property
    def history(self) -> tuple[tuple[float, str, float], ...]:
        self._record.history += [(seconds, stage, float(objective)) for seconds, stage, objective in self._points]
        self._points.clear()
        return tuple(self._record.history)

    def progress(
        self, fraction: float, stage: str, objective: Tensor | None = None, image: Callable[[], Tensor] | None = None
    ) -> None:
        now = time.monotonic()
        if self._interrupted_at is not None and now > self._interrupted_at + PATIENCE_SECONDS:
            raise KeyboardInterrupt
        if stage != self._stage:
            self._stage, self._recorded_at = stage, -HISTORY_SECONDS
            if self._folder is not None:
                self._folder.log(f"Stage: {stage}")
        if objective is not None and now >= self._recorded_at + HISTORY_SECONDS:
            self._recorded_at = now
            self._points.append((now - self._began, stage, objective.detach().clone()))
        self._monitor.progress(fraction, stage, objective, image)

    def checkpoint(self, state: Callable[[], State]) -> None:
        self._monitor.checkpoint(state)
        if self._folder is None:
            return
        self._resumable = True
        interrupted = self._interrupted_at is not None
        if interrupted or time.monotonic() >= self._saved_at + CHECKPOINT_SECONDS:
            self._save(state())
        if interrupted:
            raise KeyboardInterrupt

    def resumed(self) -> State | None:
        return self._record.state if self._folder is not None or self.estimates else self._monitor.resumed()

    def keep(self, estimate: Estimate) -> None:
        """Note a finished restart, so that it is never run again."""
        self.estimates.append(estimate)
        self._save(None)

    @contextmanager
    def saving_on_interrupt(self) -> Iterator[None]:
        """Put Ctrl-C off until the solver next offers its state, the only moment at which that is consistent."""
        ours = threading.current_thread() is threading.main_thread() and self._folder is not None
        if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        self._resumable = False
        signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._interrupted_at is not None:
            raise KeyboardInterrupt

    def _interrupt(self, *_: object) -> None:
        if not self._resumable or self._interrupted_at is not None:
            raise KeyboardInterrupt
        self._interrupted_at = time.monotonic()

    def _save(self, state: State | None) -> None:
        self._record.history = list(self.history)
        if self._folder is not None:
            self._record.state = state
            self._folder.save(self._record)
        self._record.state = None
        self._saved_at = time.monotonic()


class Relay(Monitor):
    """Reports a secondary solver's progress as one stage, and keeps it away from the main one's checkpoints."""

    def __init__(self, monitor: Monitor, stage: str) -> None:
        self._monitor, self._stage = monitor, stage

    def progress(
        self, fraction: float, stage: str, objective: Tensor | None = None, image: Callable[[], Tensor] | None = None
    ) -> None:
        self._monitor.progress(fraction, self._stage)
