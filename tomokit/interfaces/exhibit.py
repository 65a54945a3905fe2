"""Evidence for a reader to look at."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from tomokit.interfaces.reprs import brief_repr


@dataclass(frozen=True)
class Exhibit:
    """Pictures or a curve, which are stored with a result and shown in its report."""

    title: str
    caption: str

    values: NDArray[Any]
    """Pictures (count, rows, columns), which share one grey scale, or a curve's x and y (2, points)."""

    labels: tuple[str, ...]
    """One for each picture, or for each of the curve's two axes."""

    __repr__ = brief_repr
