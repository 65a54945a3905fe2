"""The radial functions g(r) of the bases g(r)·cas(kφ), and their Hankel transforms.

Both bases are made from one pair of functions. With a = |k| and Z the q-th zero of J_a,

    confined(u) = J_a(Z·u) / (√π·|J_{a+1}(Z)|)             for u ≤ 1, and 0 beyond,
    spread(w)   = (−1)^(q+1) · 2√π · Z · J_a(w) / (Z² − w²)

and spread(2πv) = 2π ∫ confined(u)·J_a(2πuv)·u du. `disk` is confined in space; `hb`, in frequency.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special
from scipy.interpolate import CubicHermiteSpline

Array = NDArray[np.floating]

SPLINE_STEP = 0.1  # A cubic Hermite spline of J_a is then good to step⁴/384 < 1e-6.
NEAR_ZERO = 1e-2  # Closer to Z than this, spread(w) is 0/0 within the spline's error.


@dataclass(frozen=True)
class Order:
    """The functions of one angular order a. Results are (zeros, points)."""

    order: int
    zeros: Array
    bessel: CubicHermiteSpline

    def confined(self, u: Array) -> Array:
        """Not cut off at u = 1, so that it can be interpolated up to there."""
        norms = np.sqrt(np.pi) * abs(self.bessel(self.zeros, 1))  # |J_a′(Z)| = |J_{a+1}(Z)|
        return self.bessel(np.outer(self.zeros, u)) / norms[:, None]

    def spread(self, w: Array) -> Array:
        zeros = self.zeros[:, None]
        near = abs(zeros - w) < NEAR_ZERO
        quotient = self.bessel(w) / np.where(near, 1, zeros - w)
        quotient[near] = -self.bessel(((zeros + w) / 2)[near], 1)
        return self._signs[:, None] * 2 * np.sqrt(np.pi) * zeros * quotient / (zeros + w)

    def second_moments(self) -> Array:
        """⟨confined_q | u² | confined_q′⟩, in closed form."""
        squares = self.zeros**2
        gaps = np.subtract.outer(squares, squares) + np.eye(len(squares))
        moments = 8 * np.outer(self._signs * self.zeros, self._signs * self.zeros) / gaps**2
        np.fill_diagonal(moments, (1 + 2 * (self.order**2 - 1) / squares) / 3)
        return moments

    @property
    def _signs(self) -> Array:
        return (-1.0) ** np.arange(len(self.zeros))


def orders(largest_zero: float, largest_argument: float) -> Iterator[Order]:
    """Every order that has a zero up to `largest_zero`, able to evaluate J_a up to `largest_argument`."""
    grid = np.arange(0, largest_argument + 2 * SPLINE_STEP, SPLINE_STEP)
    values = _bessel_table(grid, int(largest_zero) + 2)
    for order in range(int(largest_zero)):
        # Zeros lie above the order and about π or more apart.
        zeros = special.jn_zeros(order, int((largest_zero - order) / np.pi) + 2)
        if zeros[0] > largest_zero:
            return
        slopes = (values[order - 1] - values[order + 1]) / 2 if order else -values[1]
        yield Order(order, zeros[zeros <= largest_zero], CubicHermiteSpline(grid, values[order], slopes))


def _bessel_table(arguments: Array, count: int) -> Array:
    """J_a(x) for all a < count at once: they are the Fourier coefficients of exp(i·x·sin τ)."""
    length = fft.next_fast_len(int(1.1 * arguments[-1]) + count + 40)
    sines = np.sin(2 * np.pi * np.arange(length) / length)
    chunks = np.array_split(arguments, len(arguments) // 256 + 1)
    table = [fft.fft(np.exp(1j * np.outer(x, sines)))[:, :count].real / length for x in chunks]
    return np.concatenate(table).T
