"""What the frames show before any pose is known: the object's size and place, and the power of signal and noise."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomokit_free import maps
from tomokit_free.alignment import CHUNK, squared
from tomokit_free.slices import Band
from tomokit_free.spectra import Rows, Spectra

SAMPLE = 2000
OUTLINE_CYCLES = 16
STEADY_MASS = 0.1  # Frames whose sums differ by less than this share have centroids that can be trusted.
HELD, MARGIN = 0.99, 1.25  # The support reaches this far beyond the radius that holds such a share of the power.
LEAST_SPREAD = 0.04  # Of the shifts, in boxes.
USUAL_RADIUS, MOST_ZOOM = 0.38, 2.0
OCCUPIED = 0.3  # The share of the box that an object fills, which is how far its transform is oversampled.


@dataclass(frozen=True, kw_only=True)
class Survey:
    spectra: Spectra

    radius: float
    """Of a ball that holds the object, in boxes."""

    has_centroids: bool
    spread: float

    means: Tensor
    """For each shell: the part of the map that is the same in every direction."""

    power: Tensor
    variances: Tensor
    """The frames' mean square, and the same about those means."""

    transfers: Tensor
    """The mean square of the CTF."""

    outside: Tensor
    """The noise's mean square, as the frames show it beyond the object."""

    @classmethod
    def of(cls, spectra: Spectra, radius: float | None) -> Self:
        members, band = spectra.usable[:: math.ceil(len(spectra.usable) / SAMPLE)], spectra.band(math.inf)
        rows = spectra.rows(members, band)
        masses = rows.values[:, 0].real
        steady = spectra.ctf is None and bool((masses - masses.median()).abs().median() < STEADY_MASS * masses.median())
        shifts = _centroids(rows) * steady
        rows = Rows(band.unshifted(rows.values, shifts), rows.transfers)
        radius = min(radius or MARGIN * _radius(rows, spectra.band(OUTLINE_CYCLES)), 0.5 - maps.EDGE)
        transfers = band.shell_means(rows.transfers.square().mean(0)).clamp_min(1e-6)
        means = band.shell_means((rows.values.real * rows.transfers).mean(0)) / transfers
        power = band.shell_means(squared(rows.values).mean(0))
        power = power.clamp_min(1e-10 * power.max())
        return cls(
            spectra=spectra,
            radius=radius,
            has_centroids=steady,
            spread=max(LEAST_SPREAD, float(shifts.square().mean().sqrt())),
            means=means,
            power=power,
            variances=(power - transfers * means**2).clamp_min(1e-5 * power),
            transfers=transfers,
            outside=_power_beyond(rows[: max(50, 8 * CHUNK // len(band))], band, radius + maps.EDGE),
        )

    @property
    def ridge(self) -> Tensor:
        """A prior on the map that is no narrower than the frames allow: its precision in each shell."""
        return OCCUPIED * self.transfers / self.power

    def band(self, cycles: float) -> Band:
        """That shows as much of this object as so many cycles do of one that fills its box as usual.

        It leaves half of the frames' band to the two halves, to show that they agree on what they did not share.
        """
        zoom = min(max(1, USUAL_RADIUS / self.radius), MOST_ZOOM)
        return self.spectra.band(min(cycles * zoom, self.spectra.limit // 2))

    def support(self, band: Band) -> Tensor:
        return maps.ball(band.size, self.radius, band.device)

    def first_shifts(self, rows: Rows) -> Tensor:
        return _centroids(rows) * self.has_centroids

    def departures(self, rows: Rows, band: Band, shifts: Tensor) -> Tensor:
        """(L, P): the frames, less what they would show of a ball."""
        rows = rows.within(band)
        return band.unshifted(rows.values, shifts) - rows.transfers * self.means[band.shells]


def _centroids(rows: Rows) -> Tensor:
    """From the phases at one cycle."""
    return -rows.values[:, 1:3].angle() / math.tau


def _distances(size: int, device: torch.device) -> Tensor:
    squares = maps.places(size, device).square()
    return (squares[:, None] + squares).sqrt()


def _radius(rows: Rows, band: Band) -> float:
    rows, size = rows.within(band), 4 * band.limit
    pictures = band.pictures(rows.values * rows.transfers.sign(), size)
    rings = (size * _distances(size, band.device)).round().long().clamp_max(size // 2).flatten()
    power = torch.bincount(rings, pictures.square().mean(0).flatten()) / rings.bincount()
    excess = (power - power[-1]).clamp_min(0) * torch.arange(len(power), device=band.device)
    return float((excess.cumsum(0) < HELD * excess.sum()).sum() + 1) / size


def _power_beyond(rows: Rows, band: Band, radius: float) -> Tensor:
    window = ((_distances(band.size, band.device) - radius) / maps.EDGE).clamp(0, 1)
    spectra = torch.fft.rfft2(band.pictures(rows.values, band.size) * window, norm="forward")
    return band.shell_means(squared(spectra).mean(0)[band.down, band.right]) / window.square().mean()
