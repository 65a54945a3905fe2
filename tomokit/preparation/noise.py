"""The noise level, from the parts of a sinogram in which the object leaves no trace."""

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.statistics import scatter

FINEST_SHARE = 0.25
"""The share of the frequencies, from the top, that is taken to hold only noise."""


def noise_level(projections: NDArray[np.floating]) -> float:
    """The standard deviation of white noise in (L, rows, columns), as the root mean square over rows."""
    return float(np.sqrt(np.mean([_variance(projections[:, row]) for row in range(projections.shape[1])])))


def _variance(sinogram: NDArray[np.floating]) -> float:
    count, width = sinogram.shape
    change = sinogram - sinogram.mean(0, dtype=np.float64)
    orders = np.arange(width - max(2, round(FINEST_SHARE * width)), width)
    cosines = np.cos(np.pi * np.outer(np.arange(width) + 0.5, orders) / width) * np.sqrt(2 / width)
    power = np.square(change @ cosines).mean(1) * count / (count - 1)
    # The bound leaves out foreign projections, and lies so far out for noise that it biases nothing.
    fine = power[power <= np.median(power) * (1.5 + 8 / np.sqrt(len(orders)))].mean()

    # With little noise, the object's own fine detail outweighs it. The mass has no such part, but is only one
    # number for each projection, and shows no noise at all once normalised. The quietest columns guard against that.
    mass = change.sum(1) / np.sqrt(width)
    mass = mass[np.abs(mass - np.median(mass)) <= 5 * scatter(mass)]
    quietest = min(np.square(scatter(change[:: 1 + count // 2000, column])) for column in (0, 1, -2, -1))
    mass_is_quieter = mass.var() < fine * max(0.05, 1 - 4 * np.sqrt(2 / count))
    slack = max(0.05, 1 - 8 / np.sqrt(min(count, 1000)))
    normalised = mass.var() < quietest * slack / 2
    if normalised:
        return float(quietest if quietest < fine * slack else fine)
    return float(mass.var() if mass_is_quieter else fine)
