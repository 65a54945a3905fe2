"""Matching a list of tilts to a stack that was sorted after the list was written.

A dose-symmetric or bidirectional series is listed in the order in which it was taken, and programs then sort its
frames by tilt. Frames at neighbouring tilts are alike, which tells the two orders apart.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Frames

Likeness = Callable[[NDArray[np.intp]], NDArray[np.float64]]

MOST_TILTS = 400
LEAST_JUMP = math.radians(15)
"""A list with no longer step than this runs smoothly, whatever the errors of its angles."""

WINDOW, SIDE = 2048, 64
"""The middle of each frame is compared, binned to about this side."""

SIGNIFICANCE = 3
"""In standard errors. Short of that, the list stands as it is written."""

RESORTED = (
    "Angles: they are listed in the order of acquisition, but the frames are sorted by tilt. They are matched "
    "by tilt, from the lowest up. If the stack was sorted from the highest down, the volume is its mirror image."
)
UNDECIDED = (
    "Angles: they are taken in the order of their list, which the frames cannot confirm. "
    "If the stack was sorted by tilt, give the sorted angles with --angles."
)


def in_order_of_frames(angles: NDArray[np.float64], frames: Frames) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    """`angles` in radians, sorted if the `frames` (projections, rows, columns) plainly are, and any note on that."""
    if not 8 <= len(angles) == frames.shape[0] <= MOST_TILTS or not np.ptp(angles) < math.pi:
        return angles, ()
    least = max(LEAST_JUMP, 2.5 * np.diff(np.sort(angles)).max())
    if np.abs(np.diff(angles)).max() <= least:
        return angles, ()
    if (is_sorted := _is_sorted(angles, least, _likeness(frames))) is None:
        return angles, (UNDECIDED,)
    return (np.sort(angles), (RESORTED,)) if is_sorted else (angles, ())


def _is_sorted(angles: NDArray[np.float64], least: float, likeness: Likeness) -> bool | None:
    """Whether neighbours in the stack are alike even where the list puts them `least` apart. None if in doubt."""
    count, numbers, order = len(angles), np.arange(len(angles)), np.argsort(angles, kind="stable")
    stored, listed = (likeness(_pairs(sequence, 1)) for sequence in (numbers, order))
    # Likeness changes slowly along the right order, so its scatter shows in the differences.
    scatter = SIGNIFICANCE * min(np.median(np.abs(np.diff(values))) for values in (stored, listed))

    # A series in two branches has few jumps, but it has pairs that only one order or only the other brings together.
    by_stack, by_list = (np.concatenate([_pairs(each, lag) for lag in range(1, 5)]) for each in (numbers, order))
    by_stack, by_list = by_stack[np.ptp(angles[by_stack], 1) > least], by_list[np.ptp(by_list, 1) > max(12, count / 3)]
    if len(by_list):
        gain = likeness(by_stack).mean() - likeness(by_list).mean()
        return bool(gain > 0) if abs(gain) > scatter * math.sqrt(2 / len(by_stack) + 2 / len(by_list)) else None

    jumping = stored[np.abs(np.diff(angles)) > least]
    doubt = scatter * math.sqrt(1 / len(jumping) + 2 / count)
    near, far = listed.mean(), likeness(_pairs(numbers, count // 2)).mean()
    if near - jumping.mean() > max(doubt, (near - far) / 3):
        return False
    # A thin specimen looks the same at opposite tilts. In the order of acquisition, it changes ever faster.
    first, middle, last = (part.mean() for part in np.array_split(likeness(_pairs(numbers, count // 8)), 3))
    is_thin = first > max(middle, (3 * near + far) / 4) and first - last > (first - far) / 4
    return True if jumping.mean() > max(far + doubt, near - doubt) and not is_thin else None


def _pairs(sequence: NDArray[np.intp], lag: int) -> NDArray[np.intp]:
    return np.column_stack([sequence[:-lag], sequence[lag:]])


def _likeness(frames: Frames) -> Likeness:
    """The peak of each pair's cross-correlation, as the frames are not aligned yet."""
    spectra = [_spectrum(frames, number) for number in range(frames.shape[0])]
    return lambda pairs: np.array(
        [np.fft.ifft2(spectra[one] * spectra[other].conj(), norm="forward").real.max() for one, other in pairs]
    )


def _spectrum(frames: Frames, number: int) -> NDArray[np.complex128]:
    """Of unit power, and without the broad shading that all frames share."""
    middle = [slice(max(0, side - WINDOW) // 2, (side + min(side, WINDOW)) // 2) for side in frames.shape[1:]]
    frame = np.nan_to_num(np.asarray(frames[number : number + 1, *middle], float)[0], posinf=0, neginf=0)
    (rows, down), (columns, across) = ((side // (step := max(1, side // SIDE)), step) for side in frame.shape)
    frame = frame[: rows * down, : columns * across].reshape(rows, down, columns, across).mean((1, 3))
    taper = np.outer(np.hanning(rows + 2)[1:-1], np.hanning(columns + 2)[1:-1]) ** 0.5
    radius = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.fftfreq(columns))
    values = np.fft.fft2((frame - frame.mean()) * taper) * radius * np.exp(-((radius / 0.2) ** 2))
    return values / (np.linalg.norm(values) or 1)
