"""What two halves of the data say of an image's signal and noise at each frequency."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomokit.numerics.rings import Rings, period

FRC_THRESHOLD = 1 / 7  # Then the whole data's image correlates at 0.5 with the truth.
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

    def resolution(self, displacement: float) -> float:
        """The period at which the image would correlate at a half with the truth, in pixels.

        Errors that neighbouring angles share move its parts by a typical `displacement`, in both halves alike.
        """
        with_truth = (2 * self.frc / (1 + self.frc)).clamp_min(0).sqrt()
        damping = torch.exp(-((math.pi * self.frequencies * displacement) ** 2))
        return period(self.frequencies, with_truth * damping, 0.5)
