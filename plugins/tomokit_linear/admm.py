"""ADMM for one slice: minimise ½ Σⱼ wⱼ‖errors of Aⱼc‖² + a regulariser of c's image, with c constrained or free.

The weights w are the views' precisions, scaled to sum to 1, so the penalty parameters of both splits
(the regulariser's, and a constrained copy of c) can be 1 for any data.

Projecting is what costs. So each step projects once, and in between takes the normal operator AᵀA as the convolution
that it is for even views and weights. That model only proposes a direction: the fixed point is the true problem's.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tomokit import Operator, Representation
from tomokit_linear.data_term import DataTerm
from tomokit_linear.regularisers import Regulariser

MODEL_ERROR = 1e-3
"""No view is trusted to better than this share of the data's size, however many projections it averages."""

HIDDEN_NOISE = 1.5
"""A fit absorbs some noise, so a stated σ is believed up to this multiple of the misfit, and no further."""

RELAXATION = 1.6
"""Over-relaxation, which speeds ADMM up anywhere between 1 and 2."""

SWEEPS = 5
"""Updates of the split variables for each projection. Together they cost about as much as it does."""

SPLITS = ("edges", "edges_dual", "feasible", "feasible_dual")


@dataclass(frozen=True)
class Iterate:
    """The coefficients, the data they leave unexplained, and each split variable with its scaled dual.

    `edges` is the regulariser's variable, which for total variation is the image's gradient.
    """

    coefficients: Tensor
    residual: Tensor
    edges: Tensor
    edges_dual: Tensor
    feasible: Tensor
    feasible_dual: Tensor


class Step(NamedTuple):
    iterate: Iterate

    misfit: Tensor
    """Before the step."""

    change: Tensor
    """Of a typical pixel, as a share of the noise that is left when all views are averaged."""


@dataclass(frozen=True)
class Admm:
    """The problem of one slice, or of a slab. Its J views are the means of `counts` (J, 1) projections."""

    project: Operator
    basis: Representation
    data: DataTerm
    counts: Tensor
    sigma: float
    regulariser: Regulariser

    def begin(self, coefficients: Tensor) -> Iterate:
        edges = self.regulariser.split(self.basis.synthesize(coefficients))
        residual = self.data.sinogram - self.project(coefficients)
        return Iterate(coefficients, residual, edges, 0 * edges, coefficients, 0 * coefficients)

    def step(self, old: Iterate, constrained: bool) -> Step:
        """Sweeps on the model, and then the best multiple of their sum on ADMM's subproblem, linearised."""
        basis, errors, jacobian = self.basis, self.data.errors(old.residual), self.data.jacobian(old.residual)
        misfit = self._misfit(errors)
        precision = self._precision(misfit)
        weights, noise = precision / precision.sum(), precision.sum().rsqrt()
        downhill = self.project.T(jacobian.T(weights * errors))

        start = self.regulariser.split(basis.synthesize(old.coefficients))
        new, split, spectrum = old, start, torch.zeros_like(downhill)
        for sweep in range(SWEEPS):
            if sweep:
                new = self._with_splits(new, split, noise, constrained)
            slope = basis.to_spectral(downhill + self._pull(new, split)) - self._data_curvature * spectrum
            spectrum += self.regulariser.divided(slope, self._curvature)
            new = replace(new, coefficients=old.coefficients + basis.from_spectral(spectrum))
            split = self.regulariser.split(basis.synthesize(new.coefficients))

        direction, edges = new.coefficients - old.coefficients, split - start
        seen = self.project(direction)
        change = jacobian(seen)
        true = _dot(weights * change, change).clamp_min(1e-30)
        # Between few views the model is too soft. Split variables that followed it all the way would diverge.
        trust = (_dot(self._data_curvature * spectrum, spectrum) / true).clamp_max(1)
        new = replace(old, **{name: getattr(new, name).lerp_(getattr(old, name), 1 - trust) for name in SPLITS})
        slope = _dot(downhill + self._pull(new, start), direction)
        length = slope / (true + _dot(edges, edges) + _dot(direction, direction))
        new = replace(new, coefficients=old.coefficients + length * direction, residual=old.residual - length * seen)
        new = self._with_splits(new, start + length * edges, noise, constrained)
        # A short step along a long direction shows a poor model, and not that the image has settled.
        moved = direction.norm().maximum((new.feasible - old.feasible).norm())
        return Step(new, misfit, moved / (noise * basis.size * math.sqrt(direction.numel() / len(basis))))

    def misfit(self, residual: Tensor) -> Tensor:
        """The noise in one projection that would account for `residual`."""
        return self._misfit(self.data.errors(residual))

    def _misfit(self, errors: Tensor) -> Tensor:
        return (self.counts * errors.square()).mean().sqrt()

    def _pull(self, iterate: Iterate, split: Tensor) -> Tensor:
        """Of the split variables on the coefficients, whose image has the regulariser's map `split`."""
        on_image = self.regulariser.split_adjoint((iterate.edges - iterate.edges_dual).sub_(split))
        with torch.enable_grad():
            point = iterate.coefficients.detach().requires_grad_()
            # A scalar, because passing `grad_outputs` makes torch import sympy.
            (pull,) = torch.autograd.grad(_dot(self.basis.synthesize(point), on_image), point)
        return (iterate.feasible - iterate.feasible_dual).sub_(iterate.coefficients).add_(pull)

    def _with_splits(self, old: Iterate, split: Tensor, noise: Tensor, constrained: bool) -> Iterate:
        rough = old.edges.lerp(split, RELAXATION).add_(old.edges_dual)
        shrinkage = self.regulariser.excess(rough, old.edges, noise, self.contrast)
        free = old.feasible.lerp(old.coefficients, RELAXATION).add_(old.feasible_dual)
        feasible = self.basis.constrain(free) if constrained else free
        return Iterate(old.coefficients, old.residual, rough.sub_(shrinkage), shrinkage, feasible, free - feasible)

    @cached_property
    def contrast(self) -> Tensor:
        """A typical pixel's value: the data's root mean square, spread along a ray."""
        return (self.data.sinogram.square().mean().sqrt() / self.basis.size).clamp_min(1e-30)

    @cached_property
    def _data_curvature(self) -> Tensor:
        """(N,): the model of AᵀA. Even views weigh each frequency f by 1/(πf)."""
        phase = math.pi * self.basis.frequencies
        return self.data.weight_at(self.basis.frequencies) / phase.clamp_min(1 / self.basis.size)

    @cached_property
    def _curvature(self) -> Tensor:
        """(N,): the model of the subproblem's Hessian."""
        return self._data_curvature + self.regulariser.curvature(self.basis.frequencies) + 1

    def _precision(self, misfit: Tensor) -> Tensor:
        """(J, 1). Reading the noise from the misfit, as the square-root lasso does, covers errors of angle too."""
        noise = (HIDDEN_NOISE * misfit).clamp_max(self.sigma).maximum(misfit)
        floor = (MODEL_ERROR * self.contrast * self.basis.size) ** 2
        return 1 / (noise**2 / self.counts + floor).clamp_min(1e-30)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum()
