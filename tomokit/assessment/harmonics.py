"""Images compared in polar Fourier coordinates, where a rotation is a phase and a ring is a column."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomokit.assessment.views import Views

NEWTON_STEPS = 3


@dataclass(frozen=True)
class Harmonics:
    """An image's Fourier transform (angular orders, rings), scaled so that squares add up to its energy."""

    values: Tensor

    @classmethod
    def of(cls, views: Views) -> Self:
        width = views.table.shape[1]
        spectrum = torch.fft.rfft2(views.table.double()) / len(views.table)
        return cls(spectrum * (2 * math.pi * torch.arange(spectrum.shape[1], device=spectrum.device)).sqrt() / width)

    @property
    def orders(self) -> Tensor:
        count = len(self.values)
        return torch.fft.fftfreq(count, 1 / count, device=self.values.device, dtype=torch.float64)

    @property
    def rings(self) -> Tensor:
        """(rings,): the energy in each."""
        return self.overlap(self)

    def overlap(self, other: Self) -> Tensor:
        """(rings,): the inner product within each."""
        return (self.values * other.values.conj()).real.sum(0)

    def __sub__(self, other: Self) -> Self:
        return type(self)(self.values - other.values)

    def mean_with(self, other: Self) -> Self:
        return type(self)((self.values + other.values) / 2)

    def within(self, orders: Tensor) -> Self:
        """Only the angular `orders` that are true."""
        return type(self)(self.values * orders[:, None])

    def seen_from(self, weights: Tensor) -> Self:
        """With each direction's energy weighted by `weights` (as many as there are orders)."""
        return type(self)(torch.fft.fft(torch.fft.ifft(self.values, dim=0) * weights.sqrt()[:, None], dim=0))

    def mirrored(self) -> Self:
        return type(self)(self.values.flip(0).roll(1, 0))

    def turned_to(self, other: Self) -> Self:
        """Rotated to where it is most like `other`."""
        orders, products = self.orders, (self.values * other.values.conj()).sum(1)
        step = 2 * math.pi / len(orders)
        turn = torch.fft.ifft(products).real.argmax() * step
        for _ in range(NEWTON_STEPS):
            terms = products * torch.exp(1j * orders * turn)
            slope, curvature = -(orders * terms.imag).sum(), (orders.square() * terms.real).sum()
            turn = turn + (slope / curvature.clamp_min(1e-30)).clamp(-step, step)
        return type(self)(self.values * torch.exp(1j * orders * turn)[:, None])

    def aligned_to(self, other: Self) -> Self:
        """Rotated and, if that is closer, reflected."""
        poses = self.turned_to(other), self.mirrored().turned_to(other)
        return max(poses, key=lambda pose: float(pose.overlap(other).sum()))
