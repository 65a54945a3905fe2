"""Each radial function sampled for projecting and for rendering."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tomokit_bessel import polar
from tomokit_bessel.cache import Arrays


@dataclass(frozen=True)
class Basis:
    """All that determines a basis."""

    confined_in: Literal["space", "frequency"]
    size: int
    band_limit: float
    radius: float

    @property
    def reach(self) -> float:
        """How far from the centre the image is rendered."""
        corner = (self.size - 1) / np.sqrt(2)
        return min(self.radius, corner) if self.confined_in == "space" else corner


def build_tables(basis: Basis) -> Arrays:
    """One row for each radial function, by order and then by rising frequency.

    `profiles` holds its projection at the detector positions t ≥ 0; `rings`, its interpolation weights
    on the rings of the polar grid.
    """
    from tomokit_bessel.radial import orders  # SciPy is slow to import, and a cached basis does not need it.

    band, radius = basis.band_limit, basis.radius
    period = basis.size | 1
    xi = np.arange(period // 2 + 1) / period
    t = np.arange(basis.size // 2, basis.size) - (basis.size - 1) / 2
    radii = polar.ring_radii(basis.reach)
    prefilter = polar.ring_prefilter(len(radii))
    largest_argument = 2 * np.pi * max(band * radii[-1], radius / 2)

    rows = []
    for functions in orders(2 * np.pi * band * radius, largest_argument):
        if basis.confined_in == "space":
            frequencies = functions.zeros / (2 * np.pi * radius)
            in_space = functions.confined(abs(radii) / radius) / radius
            in_frequency = radius * functions.spread(2 * np.pi * radius * xi)
        else:
            # Here q counts outwards in space. The eigenvectors of ξ² span the same functions by frequency.
            squares, rotation = np.linalg.eigh(functions.second_moments())
            rotation = (rotation * np.where(rotation[0] < 0, -1, 1)).T
            frequencies = band * np.sqrt(squares)
            in_space = rotation @ (band * functions.spread(2 * np.pi * band * abs(radii)))
            in_frequency = rotation @ (functions.confined(np.minimum(xi / band, 1)) / band)
        order = functions.order
        # The slice theorem: the slice is (−i)^a·G(ξ)·cas(kθ), and its conjugate at −ξ.
        waves = np.cos(2 * np.pi * np.outer(xi, t) - order * np.pi / 2) * np.where(xi > 0, 2, 1)[:, None] / period
        in_space *= np.where(radii < 0, (-1) ** order, 1)
        row = (np.full(len(frequencies), order), frequencies, in_frequency @ waves, in_space @ prefilter)
        rows.append([column.astype(np.float32) for column in row])
    names = ("orders", "frequencies", "profiles", "rings")
    return {name: np.concatenate(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)}
