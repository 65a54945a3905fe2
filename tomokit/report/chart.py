"""The geometry of a small chart, for the page and the summary picture to draw in their own ways."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray


def evenly(count: int, most: int) -> NDArray[np.intp]:
    """Up to `most` indices, spread over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


@dataclass(frozen=True)
class Axis:
    """A labelled range with round ticks."""

    label: str
    ticks: tuple[float, ...]
    """Ascending. The first and last are the ends."""

    logarithmic: bool = False

    @classmethod
    def covering(cls, label: str, values: ArrayLike, from_zero: bool = True) -> "Axis":
        """An axis that holds the finite `values`. Without `from_zero`, it is logarithmic if they span decades."""
        finite = np.asarray(values, float)[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
        if from_zero:
            low, high = min(low, 0), max(high, 0)
        if low > 0 and high > 100 * low:
            first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
            stride = math.ceil((last - first) / 5)
            return cls(label, tuple(10.0**power for power in range(first, last + stride, stride)), logarithmic=True)
        span = max(high - low, 1e-4 * abs(high)) or 1.0
        decade = 10 ** math.floor(math.log10(span / 5))
        step = next(decade * factor for factor in (1, 2, 5, 10, 20) if 5 * decade * factor >= span)
        return cls(label, tuple(step * k for k in range(math.floor(low / step), math.ceil((low + span) / step) + 1)))

    def place(self, values: ArrayLike) -> NDArray[np.float64]:
        """Where `values` lie, from 0 to 1."""
        scale = np.log if self.logarithmic else np.asarray
        low, high = self.ticks[0], self.ticks[-1]
        return (scale(np.clip(np.asarray(values, float), low, high)) - scale(low)) / (scale(high) - scale(low))

    def marks(self) -> list[tuple[float, str]]:
        """Each tick's place and text."""
        return [(float(self.place(tick)), f"{tick:.6g}") for tick in self.ticks]


@dataclass(frozen=True)
class Series:
    """Points, and how to join them."""

    style: Literal["line", "area", "dots"]
    x: ArrayLike
    y: ArrayLike
    name: str = ""


@dataclass(frozen=True)
class Chart:
    """Series on two axes, with a title and a sentence on how to read them."""

    title: str
    caption: str
    x: Axis
    y: Axis
    series: tuple[Series, ...]

    legend: bool = False
    """Whether the series' names are shown."""

    threshold: tuple[float, str] | None = None
    """A level to draw a dashed line at, and its label."""

    def points(self, series: Series, left: float, top: float, width: float, height: float) -> list[tuple[float, float]]:
        """The finite points of `series` in a box whose y runs downwards. An area is closed along the bottom."""
        finite = np.isfinite(series.x) & np.isfinite(series.y)
        x, y = self.x.place(np.asarray(series.x)[finite]), self.y.place(np.asarray(series.y)[finite])
        if series.style == "area" and len(x):
            x, y = np.r_[x[0], x, x[-1]], np.r_[0, y, 0]
        return list(zip((left + width * x).round(1).tolist(), (top + height * (1 - y)).round(1).tolist(), strict=True))
