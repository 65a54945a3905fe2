"""Projections as their moments against Legendre polynomials, in a window that follows each frame's shift."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.special import spherical_jn
from torch import Tensor
from torch.nn.functional import pad

BAND = 2.5
"""The highest frequency that is kept, in radians for each radius of the window, against the highest order."""


@dataclass(frozen=True)
class Moments:
    """L frames of C layers. They are held as Fourier transforms, in which a shift is exact and cheap."""

    spectra: Tensor
    """(L, C, frequencies), complex."""

    frequencies: Tensor
    """Radians for each detector pixel."""

    radius: float
    """Half the window's width, in detector pixels."""

    kernels: Tensor
    """(frequencies, orders), complex: the transforms of the polynomials."""

    @classmethod
    def of(cls, lines: Tensor, places: Tensor, radius: float, orders: int) -> Self:
        """`lines` (L, C, n) were measured at ascending `places` (n,). Beyond those, their ends continue."""
        spacing, margin = places.diff(), math.ceil(radius / 2)
        steps = torch.arange(1, margin + 1, device=places.device)
        places = torch.cat([places[0] - spacing[0] * steps.flip(0), places, places[-1] + spacing[-1] * steps]).double()
        fade = (steps * (math.pi / 2 / margin)).cos().square()
        weights = torch.cat([fade.flip(0), torch.ones_like(lines[0, 0]), fade]) * torch.gradient(places)[0]
        period, highest = float(places[-1] - places[0]) + radius, min(math.pi, BAND * orders / radius)
        frequencies = torch.arange(0, highest, math.tau / period, device=places.device, dtype=torch.float64)
        analysis = weights[:, None] * torch.exp(-1j * places[:, None] * frequencies)
        extended = pad(lines, (margin, margin), "replicate").double()
        spectra = torch.complex(extended @ analysis.real, extended @ analysis.imag)

        # A sharp cut would ring beyond the object's edge. ∫ Pₖ(u) exp(ixu) du = 2 iᵏ jₖ(x).
        taper = (math.pi / 2 * (2 * frequencies / highest - 1).clamp_min(0)).cos().square() * (1 + (frequencies > 0))
        order = np.arange(orders)
        transforms = (
            np.sqrt(2 * order + 1) * 1j**order * spherical_jn(order, radius * frequencies.cpu().numpy()[:, None])
        )
        return cls(
            spectra, frequencies, radius, taper[:, None] * torch.tensor(transforms, device=places.device) / period
        )

    def __len__(self) -> int:
        return len(self.spectra)

    @property
    def orders(self) -> int:
        return self.kernels.shape[1]

    def part(self, frames: Tensor, orders: int) -> Self:
        return replace(self, spectra=self.spectra[frames], kernels=self.kernels[:, :orders])

    def at(self, shifts: Tensor, derivative: int = 0) -> Tensor:
        """(orders, L, C): the moments about `shifts` (L,), or their derivative in those."""
        phases = torch.exp(1j * shifts[:, None] * self.frequencies) * (1j * self.frequencies if derivative else 1)
        return ((self.spectra * phases[:, None]) @ self.kernels).real.permute(2, 0, 1).contiguous()
