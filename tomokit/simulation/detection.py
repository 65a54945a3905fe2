"""From exact line integrals to what a detector reports."""

import math

import numpy as np
from numpy.typing import NDArray

WHITE_SHARE = 0.05
"""Of the variance of blurred noise. It stands for the read-out, without which fine detail would be free of noise."""

WILD_RANGE = (2.0, 10.0)
"""What a wild pixel gains, in units of the largest value that a sound pixel should have."""

FLAT_COUNT = 200
"""So many that the noise of their mean leaves only faint stripes."""

LEAST_COUNT = 0.5
"""Takes the place of zero under a logarithm."""


def harden(attenuation: NDArray[np.float32], spread: float) -> NDArray[np.float32]:
    """−log of the transmission of three equally bright energies, absorbed 1 − spread, 1 and 1 + spread as strongly."""
    return attenuation - np.log((1 + 2 * np.cosh(spread * attenuation)) / 3)


class Noise:
    """Draws noise for rows of `width` pixels, correlated as if by a Gaussian blur of `blur` pixels."""

    def __init__(self, width: int, blur: float) -> None:
        self.factor = None
        if blur:
            lags = np.arange(width) - np.arange(width)[:, None]
            correlation = (1 - WHITE_SHARE) * np.exp(-((lags / (2 * blur)) ** 2)) + WHITE_SHARE * (lags == 0)
            self.factor = np.linalg.cholesky(correlation).T

    def gaussian(self, shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.floating]:
        """Of mean zero and variance one."""
        white = rng.standard_normal(shape, np.float32)
        return white if self.factor is None else white @ self.factor

    def counts(self, expected: NDArray[np.floating], rng: np.random.Generator) -> NDArray[np.floating]:
        """Whole numbers whose mean and variance are both `expected`."""
        counts = rng.poisson(expected).astype(float)
        if self.factor is None:
            return counts
        deviation = np.sqrt(expected).clip(math.ulp(1.0))
        return (expected + deviation * ((counts - expected) / deviation @ self.factor)).round().clip(0)


def add_wild_pixels(values: NDArray[np.float32], share: float, level: float, rng: np.random.Generator) -> None:
    """Raise a random `share` of `values` far above `level`, in place."""
    wild = rng.random(values.shape) < share
    values[wild] += level * rng.uniform(*WILD_RANGE, int(wild.sum()))
