"""Random distributions of the view angle."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

Distribution = Literal["smooth", "uniform", "peaked", "wedged"]

CELLS = 1440
"""A density is constant over each quarter of a degree."""

SMOOTH_CONTRAST = 5.0
"""The likeliest angle of a smooth density is this many times as likely as the least likely."""

PEAK_WIDTH = np.radians(5)
PEAK_SHARE = 0.8
WEDGE_WIDTH = np.radians(40)


def angle_density(kind: Distribution, half_turn: bool, rng: np.random.Generator) -> NDArray[np.float64]:
    """(CELLS,): the probability of each equal cell of [0, 2π)."""
    theta = (np.arange(CELLS) + 0.5) * (2 * np.pi / CELLS)
    # Over a half turn, the density is made to join up where θ = π shows the mirror image of θ = 0.
    phase = 2 * theta if half_turn else theta
    density = np.ones(CELLS)
    if kind in ("smooth", "wedged"):
        orders = np.arange(1, 4 if half_turn else 7)
        wave = np.exp(1j * np.outer(phase, orders)) @ (rng.normal(size=(len(orders), 2)) @ [1, 1j] / np.sqrt(orders))
        density = SMOOTH_CONTRAST ** (wave.real / np.ptp(wave.real))
    if kind == "wedged":
        density[(theta - rng.uniform(0, np.pi)) % np.pi < WEDGE_WIDTH] = 0
    if kind == "peaked":
        width = 2 * PEAK_WIDTH if half_turn else PEAK_WIDTH
        peaks = np.exp((np.cos(phase[:, None] - rng.uniform(0, 2 * np.pi, 2)) - 1) / width**2).sum(1)
        density = PEAK_SHARE * peaks / peaks.mean() + (1 - PEAK_SHARE)
    if half_turn:
        density[CELLS // 2 :] = 0
    return density / density.sum()


def draw_angles(density: NDArray[np.float64], count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Independent angles in radians, on no grid."""
    return (rng.choice(len(density), count, p=density) + rng.random(count)) * (2 * np.pi / len(density))


def centred_pmf(density: NDArray[np.float64]) -> NDArray[np.float64]:
    """The same distribution over half as many bins, of which bin j is centred on 2πj/J."""
    return np.roll(density, 1).reshape(-1, 2).sum(1)


def range_density(reach: float) -> NDArray[np.float64]:
    """(CELLS,): even within `reach` radians of zero, on either side."""
    cells = np.arange(CELLS)
    density = (reach * CELLS / (2 * np.pi) - np.minimum(cells, cells[::-1])).clip(0, 1)
    return density / density.sum()
