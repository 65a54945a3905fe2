"""Measuring a run from outside: its time, its memory, and its image against the truth as it goes."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray
from torch import Tensor

from tomokit.interfaces import Monitor, Scan
from tomokit.metrics import aligned_psnr
from tomokit.preparation import prepare
from tomokit.solving.posing import unit_scale

MEMORY_POLL_SECONDS = 0.02
FIRST_SCORE_SECONDS = 0.1


@contextmanager
def memory_samples() -> Iterator[list[int]]:
    """The process's resident bytes, sampled while the block runs. The system's own peak cannot be reset."""
    process, finished = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def poll() -> None:
        while not finished.wait(MEMORY_POLL_SECONDS):
            samples.append(process.memory_info().rss)

    thread = threading.Thread(target=poll, daemon=True)
    thread.start()
    try:
        yield samples
    finally:
        finished.set()
        thread.join()


class Stopped(Exception):
    """The run reached its goal or its time limit."""


class Convergence(Monitor):
    """Scores the solver's image against the truth at times that grow by `ratio`. Scoring stops the clock.

    It raises Stopped once the PSNR reaches `goal` or the clock reaches `cap`. Nothing flows back to the solver.
    """

    def __init__(
        self, scan: Scan, truth: NDArray[Any], ratio: float, goal: float = math.inf, cap: float = math.inf
    ) -> None:
        self.curve: list[tuple[float, float]] = []
        self._truth, self._ratio, self._goal, self._cap = truth, ratio, goal, cap
        # A solver's image is in the units and on the grid of the prepared projections.
        prepared = prepare(scan)
        self._step, self._scale = prepared.step, unit_scale(prepared.layers[:, 0])
        self._due, self._began = FIRST_SCORE_SECONDS, time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def progress(
        self, fraction: float, stage: str, objective: Tensor | None = None, image: Callable[[], Tensor] | None = None
    ) -> None:
        if image is not None and self.seconds >= min(self._due, self._cap):
            working = image().detach().cpu().double().numpy()  # On the clock, as it waits for the device.
            seconds = self.seconds
            psnr = (
                aligned_psnr(self._on_detector_grid(working), self._truth) if np.isfinite(working).all() else math.nan
            )
            self.curve.append((seconds, psnr))
            self._due, self._began = seconds * self._ratio, time.perf_counter() - seconds
            if psnr >= self._goal or seconds >= self._cap:
                raise Stopped
        elif self.seconds >= self._ratio * self._cap:
            raise Stopped

    def _on_detector_grid(self, image: NDArray[np.float64]) -> NDArray[np.float64]:
        if image.shape != self._truth.shape or self._step != 1:
            from scipy.ndimage import affine_transform

            offset = (len(image) - 1) / 2 - (len(self._truth) - 1) / 2 / self._step
            image = affine_transform(image, [1 / self._step] * 2, offset, self._truth.shape, order=5)
        return image / (self._scale * self._step)
