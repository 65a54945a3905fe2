"""Turning frames upright.

Places in a frame are complex numbers, column + i·row, counted from its centre. Row 0 is on top, so an anticlockwise
turn by s multiplies by exp(−i·s). The place z of an upright frame shows what the stored one has at
exp(−i·slant)·(scale·z + across + i·height).
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomokit.numerics import unmagnified

RINGING = 12
"""Rows beyond those in use that a band-limited shift still feels."""


def reach(
    slants: NDArray[np.float64], heights: NDArray[np.float64], scales: NDArray[np.float64] | None, rows: int, width: int
) -> int:
    """How many rows away a place's value may come from."""
    turned = np.abs(np.sin(slants)) * width / 2 + (1 - np.cos(slants)) * rows / 2
    return int((turned + np.abs(heights) + (0 if scales is None else np.abs(scales - 1) * rows / 2)).max()) + RINGING


def upright(
    block: NDArray[np.float32],
    slants: NDArray[np.float64],
    heights: NDArray[np.float64],
    first: int,
    wanted: range,
    rows: int,
    across: NDArray[np.float64] | None = None,
) -> NDArray[np.float32]:
    """The `wanted` of so many `rows`, from a `block` that begins at the row `first`."""
    frames, width = torch.from_numpy(block), block.shape[2]
    slant, height = (torch.tensor(each, dtype=torch.float32)[:, None] for each in (slants, heights))
    # A turn is three shears. Each is a band-limited shift, so that white noise stays white.
    shear, y = (slant / 2).tan(), torch.arange(first, first + block.shape[1]) - (rows - 1) / 2
    spare = math.ceil(float(shear.abs().max()) * rows / 2)
    if spare:
        frames = _moved(pad(frames, (spare, spare), "replicate"), shear * y)
    x = torch.arange(width + 2 * spare) - (width - 1) / 2 - spare
    inner = slice(wanted.start - first, wanted.stop - first)
    frames = _moved(frames.mT, height - slant.sin() * x).mT[:, inner]
    if spare or across is not None:
        slide = 0 if across is None else torch.tensor(across, dtype=torch.float32)[:, None]
        frames = _moved(frames, shear * (y[inner] + height) + slide)
    return frames[..., spare : spare + width].contiguous().numpy()


def rescaled(
    block: NDArray[np.float32], scales: NDArray[np.float64], first: int, wanted: range, rows: int
) -> NDArray[np.float32]:
    """As `upright`, with each frame's magnification about its centre undone."""
    factors, centre = torch.tensor(scales, dtype=torch.float32), (rows - block.shape[1]) / 2 - first
    frames = unmagnified(unmagnified(torch.from_numpy(block), factors).mT, factors, centre).mT
    return frames[:, wanted.start - first : wanted.stop - first].contiguous().numpy()


def _moved(lines: Tensor, amounts: Tensor) -> Tensor:
    """lines(place + amount). Beyond its ends, a line keeps its last value.

    The mirror image only keeps the transform from ringing. Left in place, it would pass for a second object.
    """
    length = lines.shape[-1]
    phases = amounts[..., None] * torch.arange(length + 1) * (math.pi / length)
    spectra = torch.fft.rfft(torch.cat([lines, lines.flip(-1)], -1)) * torch.complex(phases.cos(), phases.sin())
    moved, places = torch.fft.irfft(spectra)[..., :length], torch.arange(length) + amounts[..., None]
    return torch.where(places < -0.5, lines[..., :1], torch.where(places > length - 0.5, lines[..., -1:], moved))
