"""The noise of class averages, read where a filament has no power.

A slowly twisting filament changes little along its axis, so its spectrum is a narrow bow tie at right angles to it.
The rest of the spectrum is noise, which is taken to be the same in every direction.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit_filament.preparation.averages import Averages

RINGS = 10
LEAKAGE = 2.5  # Cycles across the mask, below which the window spreads the filament's power in all directions.
LEAST_SHARE = 0.05  # Of the strongest ring. A filter that has removed the noise has removed the signal too.


@dataclass(frozen=True)
class Noise:
    levels: Tensor
    """(K,): each picture's noise power, as a multiple of `spectrum`."""

    frequencies: Tensor
    """(RINGS,), evenly spaced, in cycles per pixel."""

    spectrum: Tensor
    """(RINGS,), which peaks at 1."""

    @classmethod
    def of(cls, averages: Averages, rolls: Tensor, highest: float) -> Self:
        """Up to the `highest` frequency that will be used."""
        power, side = averages.power_spectra()
        radii = torch.hypot(side, side[:, None])
        along = (side * rolls.cos()[:, None, None] + side[:, None] * rolls.sin()[:, None, None]).abs()
        lowest = min(LEAKAGE / (2 * averages.reach), highest / 2)
        power = power.masked_fill(along < (radii * math.sqrt(0.5)).clamp_min(lowest), torch.nan)
        width = max((highest - lowest) / RINGS, 1 / averages.box)
        frequencies = torch.linspace(lowest + width, highest, RINGS, device=side.device)
        rings = [power[:, (radii - middle).abs() <= width] for middle in frequencies]
        # Medians pass over a layer line or a second filament. That of an exponential variable is log 2 of its mean.
        medians = torch.stack([ring.nanmedian(1).values for ring in rings], dim=1).nan_to_num().clamp_min(1e-12)
        spectrum = (medians / medians.mean(1, keepdim=True)).mean(0)
        spectrum = (spectrum / spectrum.max()).clamp_min(LEAST_SHARE)
        weights = frequencies / frequencies.sum()
        return cls((medians / spectrum) @ weights / math.log(2), frequencies, spectrum)

    def __getitem__(self, chosen: Tensor) -> Self:
        return replace(self, levels=self.levels[chosen])

    def at(self, frequencies: Tensor) -> Tensor:
        """The spectrum, interpolated."""
        place = ((frequencies - self.frequencies[0]) / (self.frequencies[1] - self.frequencies[0])).clamp(0, RINGS - 1)
        below = place.long().clamp_max(RINGS - 2)
        return torch.lerp(self.spectrum[below], self.spectrum[below + 1], place - below)
