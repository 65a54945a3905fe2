"""Images as sums of g(r)·cas(kφ), where cas = cos + sin."""

from functools import cached_property
from typing import Any, ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor

from tomokit import InputError, Operator, Options, Representation
from tomokit.numerics import conjugate_gradients
from tomokit_bessel.cache import cached
from tomokit_bessel.polar import PolarRenderer
from tomokit_bessel.ragged import RadialSum, Table
from tomokit_bessel.tables import Basis, build_tables

TABLE_VERSION = 1  # Part of the cache's key: raise it with any change to what the tables hold.
LARGEST_SIZE = 768  # The tables grow as size³, and here reach about two gigabytes.
ANALYSIS_STEPS = 8  # The sampled basis is nearly orthonormal, so least squares converges at once.


class BesselOptions(Options):
    band_limit: float = Field(0.5, gt=0, le=0.5)
    """The highest frequency s, in cycles per pixel."""

    radius: float | None = Field(None, gt=0)
    """The object's radius R in pixels; half the width if not given."""


class BesselRepresentation(Representation):
    """The functions whose Bessel zero is at most 2πsR.

    Coefficients run over even orders and then odd ones; within an order a over k = a and then −a; and
    within each k from low to high frequency.
    """

    options_type = BesselOptions
    options: BesselOptions
    confined_in: ClassVar[Literal["space", "frequency"]]

    def __init__(self, size: int, device: torch.device | str = "cpu", **options: Any) -> None:
        super().__init__(size, device, **options)
        self.basis = Basis(self.confined_in, size, self.options.band_limit, self.options.radius or size / 2)
        if size > LARGEST_SIZE:
            raise InputError(f"{self.name!r} serves widths up to {LARGEST_SIZE}. Lower --size, or use --repr pixel.")
        if self.basis.radius > size or self.basis.band_limit * self.basis.radius < 1:
            raise InputError(
                f"{self.name!r} needs a radius of at least 1/band_limit pixels and at most the width, {size}."
            )
        key = f"{self.name}-{TABLE_VERSION}-{size}-{self.basis.band_limit!r}-{self.basis.radius!r}"
        arrays = cached(key, ("orders", "frequencies", "profiles", "rings"), lambda: build_tables(self.basis))
        tables = {name: torch.from_numpy(array) for name, array in arrays.items()}
        self.profiles, self._rings = Table(tables["profiles"], self.device), Table(tables["rings"], self.device)

        row_orders = tables["orders"].long()
        rows = torch.cat([torch.arange(len(row_orders)), row_orders.nonzero()[:, 0]])
        orders, negative = row_orders[rows], torch.arange(len(rows)) >= len(row_orders)
        sequence = (orders % 2 * 4 * len(rows) + 2 * orders + negative).argsort(stable=True)
        # Kept on the host: they only ever serve to build indices.
        self.rows, self.orders, self.negative = rows[sequence], orders[sequence], negative[sequence]
        self.host_frequencies = tables["frequencies"][self.rows]
        self._frequencies = self.host_frequencies.to(self.device)

    @property
    def frequencies(self) -> Tensor:
        return self._frequencies

    def synthesize(self, coefficients: Tensor) -> Tensor:
        return self._synthesis(coefficients)

    def analyze(self, image: Tensor) -> Tensor:
        synthesis = self._synthesis
        target = synthesis.T(image)
        return conjugate_gradients(lambda c: synthesis.T(synthesis(c)), target, target, ANALYSIS_STEPS)

    def symmetric(self, order: int) -> Tensor:
        return (self.orders % order == 0).to(self.device)

    def radial_sum(self, table: Table, chosen: Tensor | slice = slice(None)) -> tuple[RadialSum, Tensor]:
        """The sum over q of the `chosen` coefficients, and the signed order k of each of its results.

        The orders are (2, K): even ones, then odd ones. A slot with no coefficients sums to zero.
        """
        orders = self.orders[chosen]
        pairs = int(orders.max()) // 2 + 1
        bags = (orders % 2 * pairs + orders // 2) * 2 + self.negative[chosen]
        signed = torch.arange(2 * pairs).view(pairs, 2).T[..., None] * torch.tensor([1, -1])
        return RadialSum(table, self.rows[chosen], bags, 4 * pairs), signed.flatten(1).to(self.device)

    @cached_property
    def _synthesis(self) -> Operator:
        radial, signed = self.radial_sum(self._rings)
        pairs, rings = signed.shape[1] // 2, self._rings.values.shape[1]
        renderer = PolarRenderer(self.size, self.basis.reach, 2 * pairs, rings, self.device)

        def forward(coefficients: Tensor) -> Tensor:
            sums = radial.forward(coefficients.reshape(-1, len(self))).view(-1, 2, pairs, 2, rings)
            plus, minus = sums.transpose(1, 2).unbind(3)
            # plus·cas(aφ) + minus·cas(−aφ) is the real part of this times exp(iaφ).
            harmonics = torch.complex(plus + minus, minus - plus).flatten(1, 2)
            return renderer.forward(harmonics).view(*coefficients.shape[:-1], self.size, self.size)

        def adjoint(image: Tensor) -> Tensor:
            harmonics = renderer.adjoint(image.reshape(-1, self.size, self.size)).unflatten(1, (pairs, 2))
            real, imaginary = harmonics.real.transpose(1, 2), harmonics.imag.transpose(1, 2)
            sums = torch.stack([real - imaginary, real + imaginary], dim=3)
            return radial.adjoint(sums.flatten(1, 3)).view(*image.shape[:-2], -1)

        return Operator(forward, adjoint)


class HartleyBessel(BesselRepresentation):
    """Hartley-Bessel functions: exactly band-limited, and concentrated within the radius."""

    name = "hb"
    confined_in = "frequency"


class Disk(BesselRepresentation):
    """Fourier-Bessel functions on a disk: exactly zero outside the radius, each with one frequency."""

    name = "disk"
    confined_in = "space"
