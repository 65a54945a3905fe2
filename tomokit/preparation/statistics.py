"""Robust summaries and filters along the last axis."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

MAD_TO_DEVIATION = 1.4826


def scatter(values: NDArray[Any], axis: int | None = None) -> Any:
    """The standard deviation of the bulk of `values`, from their median absolute deviation."""
    return MAD_TO_DEVIATION * np.median(np.abs(values - np.median(values, axis, keepdims=True)), axis)


def windows(values: NDArray[Any], length: int, mode: Any = "edge") -> NDArray[Any]:
    """(..., n) → (..., n, length): each sample's neighbourhood."""
    margins = [(0, 0)] * (values.ndim - 1) + [(length // 2, (length - 1) // 2)]
    return sliding_window_view(np.pad(values, margins, mode), length, -1)


def running_mean(values: NDArray[Any], length: int) -> NDArray[Any]:
    return windows(values, length).mean(-1)


def running_median(values: NDArray[Any], length: int, mode: Any = "edge") -> NDArray[Any]:
    """For an odd `length`."""
    return np.sort(windows(values, length, mode), -1)[..., length // 2]


def edge_width(width: int) -> int:
    """How many columns make up each edge of the detector."""
    return max(2, width // 50)


def edge_levels(values: NDArray[Any]) -> NDArray[Any]:
    """(..., n) → (..., 2): the mean at the left and at the right edge."""
    edge = edge_width(values.shape[-1])
    return np.stack([values[..., :edge].mean(-1), values[..., -edge:].mean(-1)], -1)


def columns_from_centre(width: int) -> NDArray[np.float64]:
    return np.arange(width, dtype=np.float64) - (width - 1) / 2
