"""From an image to its templates: what the instrument would measure from each pose, whitened."""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor

from tomokit import Instrument, Operator
from tomokit.numerics import shift
from tomokit_likelihood.engine.fit import Quadratic
from tomokit_likelihood.engine.mixture import Mixture
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.sampling import Band, FullTurn, HalfTurn, Whitening
from tomokit_likelihood.models.spectrum import data_curvature, interpolate

MATRIX_VALUES = 2**20
CALL = 16  # Beside its arithmetic, a call costs about as much as so many more images.


class Penalty(Protocol):
    def __call__(self, coordinates: Tensor) -> Tensor:
        """(S, C, n) → the negative log of their prior (S,), differentiably."""

    def curvature(self, count: float) -> Tensor:
        """(S or 1, C, n): about the whole cost's second derivatives, were the angles of `count` projections known."""


@dataclass(frozen=True)
class GaussianPrior:
    """The data's own power at each frequency, about the round image."""

    centre: Tensor
    variance: Tensor

    information: Tensor
    """Like those two (C, n): what one projection at a known angle says of each coordinate."""

    def __call__(self, coordinates: Tensor) -> Tensor:
        return ((coordinates - self.centre).square() / self.variance).sum((1, 2)) / 2

    def curvature(self, count: float) -> Tensor:
        return (count * self.information + 1 / self.variance)[None]

    def quadratic(self, curvature: Tensor) -> Quadratic:
        """As the fit takes it, where the whole cost has about this `curvature`."""
        return Quadratic(self.centre, lambda change: change / self.variance, lambda slope: slope / curvature)


class Templates:
    """One stage's band, whitening and grid of poses, put together, with the Gaussian prior that goes with them."""

    def __init__(
        self,
        data: Observations,
        cycles: float,
        bins: int,
        variance: Tensor | float,
        offsets: Tensor | None = None,
        fold: bool = True,
    ) -> None:
        """With `offsets` (O,) in pixels, each view gives one template for each."""
        self.problem, self.offsets = data.problem, offsets
        self.band = Band(data, cycles)
        self.whitening = whitening = Whitening(data, self.band.modes, variance)
        self.turn = (HalfTurn if fold and self.problem.mirrored else FullTurn)(bins, self.problem.device)
        noise = interpolate(whitening.variance * whitening.spectrum, self.band.frequencies)
        information = data_curvature(self.band.frequencies, data.width) / noise
        self.prior = GaussianPrior(
            self.band.coordinates(data.round_image), data.prior[:, self.band.chosen], information
        )

        moved = [whitening.basis] if offsets is None else [shift(whitening.basis.T, -each).T for each in offsets]
        self._sampler = torch.cat(moved, dim=1)
        self._project = self.problem.project(self.turn.angles, self.band.limit)
        self._matrix: Tensor | None = None
        self._spent = 0

    def mixture(self, data: Observations) -> Mixture:
        """The E-step for these rows."""
        return self.turn.mixture(data.blocks(self.whitening), 1 if self.offsets is None else len(self.offsets))

    def __call__(self, coordinates: Tensor) -> Tensor:
        """(S, C, n) → (S, V, D), over the turn's views and, within each, over the offsets. It is differentiable."""
        if (matrix := self._matrix_if_it_pays(len(coordinates))) is not None:
            return (coordinates.flatten(1) @ matrix).unflatten(1, (-1, len(self.whitening.gains)))
        return self._vectors(self.problem.instrument.expected(self._views(coordinates)))

    def table(self, coordinates: Tensor) -> Tensor:
        """(1, C, n) → (bins, D), over the whole turn."""
        return self.turn.unfold(self(coordinates)[0])

    def tangents(self, coordinates: Tensor, names: Iterable[str]) -> dict[str, Tensor]:
        """(bins, D) each: the derivatives of `table` in a row's angle, and in the coordinates of these motions."""
        instrument, views = self.problem.instrument, self._views(coordinates)
        views = torch.cat([views, views.flip(-1)], dim=2) if isinstance(self.turn, HalfTurn) else views
        width, slopes = views.shape[-1], 1 if instrument.is_linear else instrument.slope(views)
        places = torch.arange(width, device=views.device) - (width - 1) / 2 - instrument.axis / instrument.sampling.step
        across = -_derivative(views, -1, width | 1)
        changes = {"across": across, "scales": places * across, "gains": views}
        changes["angles"] = _derivative(views, -2, self.turn.bins) * (self.turn.bins / math.tau)
        return {name: self._vectors(slopes * changes[name])[0] for name in ("angles", *names)}

    @cached_property
    def steady(self) -> Self:
        """Without the offsets."""
        if self.offsets is None:
            return self
        model = copy.copy(self)
        model.offsets, model._sampler, model._matrix, model._spent = None, self.whitening.basis, None, 0
        return model

    def jacobian(self, coordinates: Tensor) -> Operator:
        """The derivative of the templates at `coordinates`. With a linear instrument, it is their own map."""
        instrument, basis = self.problem.instrument, self.band.representation
        slopes = None if instrument.is_linear else instrument.slope(self._views(coordinates))

        def weighted(views: Tensor) -> Tensor:
            return views if slopes is None else views * slopes

        def adjoint(templates: Tensor) -> Tensor:
            modes = (templates * self.whitening.gains).unflatten(2, (2, self.whitening.layers, -1))
            modes = modes.permute(0, 3, 1, 2, 4).reshape(len(modes), self.whitening.layers, len(self.turn.angles), -1)
            return self.band.coordinates(basis.to_spectral(self._project.T(weighted(modes @ self._sampler.T))))

        return Operator(lambda change: self._vectors(weighted(self._views(change))), adjoint)

    def pixel_noise(self, count: float) -> float:
        """About the standard deviation that the noise of so many rows leaves in each pixel of the image."""
        variance = float((self.whitening.variance * self.whitening.spectrum).median())
        return math.sqrt(variance / (count * (self.problem.symmetry or 1)))

    def varied(self, instrument: Instrument) -> Self:
        """With the templates that a slightly different `instrument` would give, for the same whitened data."""
        if instrument is self.problem.instrument:
            return self
        model = copy.copy(self)
        model.problem, model._matrix, model._spent = replace(self.problem, instrument=instrument), None, 0
        model.turn = (HalfTurn if model.problem.mirrored else FullTurn)(self.turn.bins, self.problem.device)
        model._project = model.problem.project(model.turn.angles, self.band.limit)
        model.__dict__.pop("steady", None)
        return model

    def _matrix_if_it_pays(self, batch: int) -> Tensor | None:
        """(C·n, V·D): a small linear model as one matrix, once its calls have cost as much as making that would."""
        centre, self._spent = self.prior.centre, self._spent + batch + CALL
        values = centre.numel() * len(self.turn.angles) * self.whitening.layers * self._sampler.shape[1]
        small = self.problem.instrument.is_linear and values <= MATRIX_VALUES
        if self._matrix is None and small and self._spent > centre.numel():
            units = torch.eye(centre.numel(), device=centre.device).view(-1, *centre.shape)
            self._matrix = torch.cat([self._vectors(self._views(some)).flatten(1) for some in units.split(64)])
        return self._matrix

    def _views(self, coordinates: Tensor) -> Tensor:
        """(S, C, n) → (S, C, views, width)."""
        return self._project(self.band.representation.from_spectral(self.band.spectra(coordinates)))

    def _vectors(self, views: Tensor) -> Tensor:
        modes = (views @ self._sampler).view(*views.shape[:2], -1, 2, self.whitening.basis.shape[1] // 2)
        return modes.permute(0, 2, 3, 1, 4).flatten(2) * self.whitening.gains


def _derivative(values: Tensor, dim: int, period: int) -> Tensor:
    """Of band-limited `values` that repeat after `period` samples along `dim`."""
    lines = values.movedim(dim, -1)
    omega = torch.arange(period // 2 + 1, device=values.device) * (math.tau / period)
    return torch.fft.irfft(torch.fft.rfft(lines, period) * (1j * omega), period)[..., : lines.shape[-1]].movedim(
        -1, dim
    )
