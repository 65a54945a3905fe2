"""The direction of the rotation axis within a stack's frames, found with no angles.

Summed across the axis, every frame gives the same profile. By the slice theorem, the frames' Fourier transforms then
agree along the axis's direction, in magnitude even if the frames are shifted.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Finding, Frames, Scan
from tomokit.preparation.line_integrals import Block, LineIntegrals
from tomokit.preparation.stacks import FEWEST_ROWS

SIDE, FRAMES = 96, 128
"""Frames are compared at about this size, and so many of them."""

CYCLES = np.arange(3, 15)
"""Across the frame. Coarser waves hardly tell directions apart, and a wobble spoils finer ones."""

PLAIN, LEAST_SLANT = 0.8, math.radians(0.5)
"""The frames are turned if they differ along the best direction by under this share of what they do along the
usual one, and by at least this angle. A solver finds what is left."""

NEAR = math.radians(20)

NOTICEABLE = 1.25
"""Times the noise's variance: frames that differ by less agree."""

CONTAINED = 0.15
"""Frames show the whole object if their border is below this share of their peak. Others agree along no direction."""

LEAST_CHANGE = 1e-6
"""Frames that differ by less than this share show a round object, which has any axis."""

NO_AXIS, CLEAR = 0.7, 3.0
"""There is no axis if the best direction is above this share of a typical one, and that so many times the noise's."""

TUMBLING = Finding(
    "failed",
    "The frames share no axis: the object seems to turn freely in 3D, which is outside tomokit's model.",
    "That is the problem of single-particle cryo-EM, for which there are other programs. If there is one axis after "
    "all, give its direction with --set slant=DEGREES. For frames of several objects, add --set vertical=off.",
)


@dataclass(frozen=True)
class Axis:
    slant: float
    """Radians from the columns' direction, anticlockwise with row 0 on top. The frames tell it only modulo π."""

    findings: tuple[Finding, ...] = ()


def find_axis(scan: LineIntegrals, sigma: float, usual: float = 0.0) -> Axis:
    """The `usual` slant stands unless another is plainly better. That is then within a quarter turn of it."""
    _, rows, width = scan.shape
    factor = -(-max(rows, width) // SIDE)
    if min(rows, width) // factor < FEWEST_ROWS or max(rows, width) > 4 * min(rows, width):
        return Axis(usual)

    def shrunk(block: Block) -> NDArray[np.float32]:
        whole = block[:, : rows // factor * factor, : width // factor * factor]
        return whole.reshape(len(block), rows // factor, factor, -1, factor).mean((2, 4))

    sampled = scan.sampled()
    frames = scan.map(shrunk, sampled[:: 1 + len(sampled) // FRAMES]).astype(np.float64)
    frames = frames - np.median([frames[:, [0, -1]].mean(), frames[:, :, [0, -1]].mean(), np.median(frames)])
    mean = np.abs(frames.mean(0))
    contained = max(mean[[0, -1]].max(), mean[:, [0, -1]].max()) < CONTAINED * mean.max()
    window = np.outer(*(_taper(length) for length in frames.shape[1:]))
    frames, noise = frames * window, (sigma / factor) ** 2 * np.square(window).sum() / 2

    coarse = usual + np.radians(np.arange(-88, 92, 2.0))
    variances, shares = _spreads(frames, coarse)
    fine = coarse[shares.argmin()] + np.radians(np.arange(-2, 2.01, 0.1))
    fine_variances, closer = _spreads(frames, fine)
    slant, least, typical = float(fine[closer.argmin()]), closer.min(), np.median(shares)
    place = np.abs(coarse - usual).argmin()
    if typical < LEAST_CHANGE:
        return Axis(usual)
    if contained and min(np.median(variances), variances[place]) > CLEAR * noise and least > NO_AXIS * typical:
        return Axis(usual, (TUMBLING,))
    departure = abs(folded(slant - usual))
    plain = fine_variances[closer.argmin()] < PLAIN * variances[place]
    # A round outline makes frames agree across the axis too, so a far direction needs more evidence than a near one.
    plain = plain and (departure < NEAR or (least < PLAIN * shares[place] and variances[place] > NOTICEABLE * noise))
    plain = plain and least < PLAIN * typical and departure > LEAST_SLANT
    return Axis(usual + folded(slant - usual) if plain else usual)


def folded(slant: float) -> float:
    """The same line, in (−π/2, π/2]."""
    return math.pi / 2 - (math.pi / 2 - slant) % math.pi


def _taper(length: int) -> NDArray[np.float64]:
    """Softens the frame's border, whose cut through the object would mark the directions of the rows and columns."""
    inwards = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(1, 8 * inwards / length)) ** 2


def _spreads(frames: NDArray[np.float64], slants: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
    """For each direction: the variance over the frames of their Fourier magnitudes, and that against their power."""
    _, rows, width = frames.shape
    omega = 2 * np.pi * CYCLES / max(rows, width) * min(1, max(rows, width) / 64)
    down, across = (np.outer(part(slants), omega).ravel() for part in (np.cos, np.sin))
    along_rows = frames @ np.exp(1j * np.outer(np.arange(width), across))
    waves = np.einsum("lrk,rk->lk", along_rows, np.exp(1j * np.outer(np.arange(rows), down)))
    # Each frame's own gain is no difference of shape.
    sizes = np.abs(frames).sum((1, 2))[:, None]
    magnitudes = (np.abs(waves) * (sizes.mean() / sizes.clip(1e-30))).reshape(len(frames), len(slants), -1)
    weights = CYCLES**2 / np.sum(CYCLES**2)  # They even out the fall of power with frequency.
    variances = magnitudes.var(0)
    return variances.mean(1), variances @ weights / (np.square(magnitudes).mean(0) @ weights).clip(1e-300)


def quarter_turned(scan: Scan, quarters: int) -> Scan:
    """With every frame turned clockwise by so many quarter turns, which is ±1 or ±2."""
    flats, darks = (None if each is None else np.rot90(each, -quarters, (1, 2)) for each in (scan.flats, scan.darks))
    return replace(scan, frames=_Turned(scan.frames, quarters), flats=flats, darks=darks)


@dataclass(frozen=True)
class _Turned:
    frames: Frames
    quarters: int
    chunks = None

    @property
    def shape(self) -> tuple[int, ...]:
        count, rows, columns = self.frames.shape
        return (count, columns, rows) if self.quarters % 2 else (count, rows, columns)

    def __getitem__(self, index: tuple[slice, slice]) -> NDArray[Any]:
        projections, rows = index
        sense = 1 if self.quarters == 1 else -1
        wanted = range(self.shape[1])[::sense][rows][::sense]
        part = (slice(None),) * (self.quarters % 2) + (slice(wanted.start, wanted.stop),)
        return np.rot90(self.frames[projections, *part], -self.quarters, (1, 2))
