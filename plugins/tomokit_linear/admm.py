"""ADMM for one slice: minimise ½ Σⱼ wⱼ‖errors of Aⱼc‖² + a regulariser of c's image, with c constrained or free.

The weights w are the views' precisions, scaled to sum to 1, so the penalty parameters of both splits
(the regulariser's, and a constrained copy of c) can be 1 for any data.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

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

UNEVEN_DESCENTS = 3
"""Steps on each subproblem if the noise is not white, as the preconditioner is then rough. Otherwise one does."""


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

    def step(self, old: Iterate, constrained: bool) -> Iterate:
        precision = self._precision(old.residual)
        for _ in range(1 if self.data.is_even else UNEVEN_DESCENTS):
            old = self._descend(old, precision / precision.sum())
        coefficients, residual = old.coefficients, old.residual

        noise = precision.sum().rsqrt()
        split = self.regulariser.split(self.basis.synthesize(coefficients))
        rough = old.edges.lerp(split, RELAXATION) + old.edges_dual
        shrinkage = self.regulariser.excess(rough, old.edges, noise, self._contrast)

        free = old.feasible.lerp(coefficients, RELAXATION) + old.feasible_dual
        feasible = self.basis.constrain(free) if constrained else free
        return Iterate(coefficients, residual, rough - shrinkage, shrinkage, feasible, free - feasible)

    def misfit(self, residual: Tensor) -> Tensor:
        """The noise in one projection that would account for `residual`."""
        return (self.counts * self.data.errors(residual).square()).mean().sqrt()

    def noise(self, residual: Tensor) -> Tensor:
        """The noise that is left when all views are averaged."""
        return self._precision(residual).sum().rsqrt()

    def _preconditioned(self, downhill: Tensor) -> Tensor:
        return self.basis.from_spectral(self.regulariser.divided(self.basis.to_spectral(downhill), self._curvature))

    @cached_property
    def _contrast(self) -> Tensor:
        """A typical pixel's value: the data's root mean square, spread along a ray."""
        return (self.data.sinogram.square().mean().sqrt() / self.basis.size).clamp_min(1e-30)

    @cached_property
    def _curvature(self) -> Tensor:
        """(N,): the subproblem's Hessian for even angles: 1/(πf) from the data, the regulariser's, and the identity."""
        phase = math.pi * self.basis.frequencies
        from_data = self.data.weight_at(self.basis.frequencies) / phase.clamp_min(1 / self.basis.size)
        return from_data + self.regulariser.curvature(self.basis.frequencies) + 1

    def _precision(self, residual: Tensor) -> Tensor:
        """(J, 1). Reading the noise from the misfit, as the square-root lasso does, covers errors of angle too."""
        misfit = self.misfit(residual)
        noise = (HIDDEN_NOISE * misfit).clamp_max(self.sigma).maximum(misfit)
        floor = (MODEL_ERROR * self._contrast * self.basis.size) ** 2
        return 1 / (noise**2 / self.counts + floor).clamp_min(1e-30)

    def _descend(self, old: Iterate, weights: Tensor) -> Iterate:
        """One preconditioned step, of the best length, on ADMM's subproblem, linearised as by Gauss and Newton."""
        basis, jacobian = self.basis, self.data.jacobian(old.residual)
        with torch.enable_grad():
            point = old.coefficients.detach().requires_grad_()
            image = basis.synthesize(point)
            edge_gap = old.edges - old.edges_dual - self.regulariser.split(image.detach())
            # A scalar, because passing `grad_outputs` makes torch import sympy.
            (downhill,) = torch.autograd.grad((image * self.regulariser.split_adjoint(edge_gap)).sum(), point)
        downhill = downhill + self.project.T(jacobian.T(weights * self.data.errors(old.residual)))
        downhill += old.feasible - old.feasible_dual - old.coefficients

        direction = self._preconditioned(downhill)
        seen, edges = self.project(direction), self.regulariser.split(basis.synthesize(direction))
        curvature = (weights * jacobian(seen).square()).sum() + edges.square().sum() + direction.square().sum()
        length = (downhill * direction).sum() / curvature.clamp_min(1e-30)
        return replace(old, coefficients=old.coefficients + length * direction, residual=old.residual - length * seen)
