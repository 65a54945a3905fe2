"""What two halves of the data say of an image's signal and noise at each frequency."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomokit.numerics.rings import Rings, period

# As multiples of the frequency at which a half's noise equals its signal: where the truth's power is read, and between
# which the resolution lies.
ANCHOR, LEAST_REACH, MOST_REACH = 0.7, 1.3, 2.6
USUAL_REACH, OWN_WEIGHT = 2.1, 0.4  # One image's spectrum is noisy, so the reach is drawn towards the usual one.
INVISIBLE = 1e-4  # Of an image's energy: an error of 1%.
CORNERS = 0.1  # Of the frequencies, beyond the highest ring, weighted by how much weaker they usually are.


@dataclass(frozen=True)
class Spectra:
    """(rings,) each. Energies are sums of squared pixels."""

    frequencies: Tensor
    """Cycles per pixel, in equal steps from 0."""

    signal: Tensor
    """The energy that the halves share."""

    noise: Tensor
    """The energy of the error that noise leaves in their mean."""

    frc: Tensor

    @classmethod
    def of_images(cls, first: Tensor, second: Tensor) -> Self:
        rings, noise = Rings(first.shape[-1], first.device), (first - second) / 2
        signal = rings.overlap(first, second).clamp_min(0)
        return cls(rings.frequencies, signal, rings.overlap(noise, noise), rings.correlation(first, second))

    @property
    def transfer(self) -> Tensor:
        """Wiener's filter: the share of each ring that the best linear estimate keeps."""
        return self.signal / (self.signal + self.noise + 1e-30)

    @property
    def unseen(self) -> float:
        """About the energy in the corners of Fourier space, which no turned image keeps."""
        return CORNERS * float(self.signal[-max(1, len(self.signal) // 5) :].mean()) * len(self.signal)

    @property
    def least_error(self) -> float:
        """The energy of the error that even a faultless instrument and the right angles would leave."""
        return float((self.transfer * self.noise).sum()) + self.unseen + INVISIBLE * float(self.signal.sum())

    def image_weights(self, width: int) -> Tensor:
        """(width,): from the mean squares of projections' cosine modes to the energy that they put into the image."""
        frequencies = torch.arange(width, device=self.frc.device) / (2 * width)
        ring = (frequencies / self.frequencies[1]).round().long().clamp_max(len(self.frequencies) - 1)
        # By the slice theorem, the weight is the frequency.
        return math.pi * frequencies * self.transfer[ring].float().square()

    def resolution(self, image: Tensor, displacement: float) -> float:
        """The period in pixels at which an image with these energies (rings,) would correlate at a half with the truth.

        A prior carries edges on beyond the frequency at which noise swamps them, where the halves can no longer tell.
        There the squared correlation is the image's power against the truth's, or the inverse if the image has kept its
        noise, and the truth's is taken to go on falling as that of edges does. Errors that neighbouring angles share
        set a last limit, by moving parts of the image through a `displacement` in both halves alike.
        """
        if (crossing := self._crossing()) <= self.frequencies[1]:
            return math.nan
        ratios, whitened = self.frequencies / crossing, image * self.frequencies.square()
        resolved = whitened[(ratios - ANCHOR).abs().argsort()[: max(1, len(ratios) // 8)]].mean()
        shares = torch.where(ratios < LEAST_REACH, 1, (whitened / resolved).clamp_min(1e-9).log().abs().neg().exp())
        own = period(self.frequencies, shares * (ratios < MOST_REACH), 1 / 4)
        return max(2.0, 2 * displacement, own**OWN_WEIGHT / (USUAL_REACH * crossing) ** (1 - OWN_WEIGHT))

    def _crossing(self) -> float:
        """Where a half's signal equals its noise, from a fit of 1/(1 + (f/f₀)^p) to the FRC, which is itself noisy."""
        trials = torch.logspace(-7, 1, 129, 2, device=self.frc.device)[:, None]
        powers = torch.arange(3, 7, device=self.frc.device)[:, None, None]
        curves = 1 / (1 + (self.frequencies[1:] / trials) ** powers)
        return float(trials[(curves - self.frc[1:]).square().sum(2).amin(0).argmin()])
