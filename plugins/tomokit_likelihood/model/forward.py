"""From an image to its templates: what the instrument would measure from each pose, whitened."""

import copy
import math
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from tomokit import Instrument, Operator
from tomokit.numerics import shift
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.mixture import Mixture
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import GaussianPrior
from tomokit_likelihood.model.spectrum import data_curvature, interpolate
from tomokit_likelihood.model.turn import FullTurn, HalfTurn
from tomokit_likelihood.model.whitening import Whitening

MATRIX_VALUES = 2**20
CALL = 16  # Beside its arithmetic, a call costs about as much as so many more images.


class ForwardModel:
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

    def templates(self, coordinates: Tensor) -> Tensor:
        """(S, C, n) → (S, V, D), over the turn's views and, within each, over the offsets. It is differentiable."""
        if (matrix := self._matrix_if_it_pays(len(coordinates))) is not None:
            return (coordinates.flatten(1) @ matrix).unflatten(1, (-1, len(self.whitening.gains)))
        return self._vectors(self.problem.instrument.expected(self._views(coordinates)))

    def jacobian(self, coordinates: Tensor) -> Operator:
        """The derivative of `templates` at `coordinates`. With a linear instrument, it is `templates` itself."""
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
        model = copy.copy(self)
        model.problem, model._matrix, model._spent = replace(self.problem, instrument=instrument), None, 0
        model._project = model.problem.project(self.turn.angles, self.band.limit)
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
