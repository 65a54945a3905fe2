"""The fit: damped Gauss-Newton steps in an image, each frame's own parameters, and those that all frames share.

A step minimises ½‖r − A·dx − J·dp − G·dg‖² and the priors. J has one small block for each frame, so dp is eliminated
exactly, and conjugate gradients find dx and dg together. The image thus follows within every step, and does not hold
back a bend that all angles share.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tomokit import Operator
from tomokit.numerics import conjugate_gradients
from tomokit_likelihood.engine.lbfgs import minimise

LEAST_DAMPING, FIRST_DAMPING = 1e-6, 1e-3  # Shares of a parameter's curvature, were all others held.
MOMENTUM = 0.75
SETTLED = 1e-3  # A fit ends when a step gains less than one nat and this share of the cost.


@dataclass(frozen=True)
class Unknowns:
    """What a fit moves, or a step in that."""

    image: Tensor
    """(1, ...), in whatever coordinates the model has for it."""

    own: dict[str, Tensor] = field(default_factory=dict)
    """(L,) each."""

    shared: dict[str, Tensor] = field(default_factory=dict)
    """(any,) each."""

    def __add__(self, step: "Unknowns") -> "Unknowns":
        own, shared = (
            {name: values + steps.get(name, 0) for name, values in start.items()}
            for start, steps in ((self.own, step.own), (self.shared, step.shared))
        )
        return Unknowns(self.image + step.image, own, shared)

    def __mul__(self, factor: float) -> "Unknowns":
        own, shared = ({name: factor * values for name, values in each.items()} for each in (self.own, self.shared))
        return Unknowns(factor * self.image, own, shared)


class Gaussian(NamedTuple):
    """A prior on a parameter. Each field is one number, or one for each of the parameter's values."""

    centre: Any
    deviation: Any


class Quadratic(NamedTuple):
    """A Gaussian prior on the image. The two functions take a batch of images (B, ...)."""

    centre: Tensor | float
    precision: Callable[[Tensor], Tensor]

    preconditioner: Callable[[Tensor], Tensor]
    """About the inverse of the whole cost's curvature in the image, were the poses known."""

    def cost(self, image: Tensor) -> Tensor:
        return ((image - self.centre) * self.precision(image - self.centre)).sum(dtype=torch.float64) / 2


@dataclass(frozen=True, kw_only=True)
class Linearisation:
    """L frames of D values with unit noise, less their templates, and the templates' derivatives in what is free."""

    unknowns: Unknowns
    residuals: Tensor

    residuals_at: Callable[[Unknowns], Tensor]
    """The residuals elsewhere, in the same units."""

    by_image: Operator
    """(B, ...) → (B, L, D)."""

    by_own: dict[str, Tensor] = field(default_factory=dict)
    """(L, D) each."""

    by_shared: dict[str, Tensor] = field(default_factory=dict)
    """(any, L, D) each."""

    image_prior: Quadratic

    priors: dict[str, Gaussian] = field(default_factory=dict)
    """A parameter that has none is only kept within about 1 of where it is."""

    weights: Tensor
    """(L,): how much each frame counts. That is less for one that fits badly, and more for the mean of many."""

    penalty: Callable[[Tensor], Tensor] | None = None
    """Takes the Gaussian prior's place. That one's preconditioner must then be diagonal, and allow for this."""

    model_error: Tensor | float = 0.0
    """(D,): the share of each value's variance that is no noise, but what the model gets wrong."""

    normalisation: float = 0.0
    """What the whitening adds to each frame's negative log-likelihood, where fits that are compared differ in that."""

    def step(self, iterations: int, damping: float = 0.0) -> Unknowns:
        """To the minimum of the linearised cost, as far as so many iterations reach."""
        system, image = _System(self, damping), self.unknowns.image
        if self.penalty is None:
            solution = system.solve(system.descent(image, self.weights[None]), self.weights[None], iterations)
        else:
            solution = system.descend(self.penalty, iterations)
        change, shared = system.split(solution)
        own = system.own_steps(self.residuals - system.forward(solution)[0])
        return Unknowns(change, dict(zip(self.by_own, own.T, strict=True)), system.named(shared[0]))

    def cost(self, unknowns: Unknowns, residuals: Tensor) -> float:
        """The negative log-posterior at other `unknowns`, whose `residuals` are given."""
        frames = residuals.square().sum(1) + sum(self._strain(name, unknowns.own[name]) for name in self.by_own)
        shared = sum(self._strain(name, unknowns.shared[name]).sum() for name in self.by_shared)
        image = (self.penalty or self.image_prior.cost)(unknowns.image).sum()
        return float(((self.weights * frames).sum(dtype=torch.float64) + shared) / 2 + image)

    def covariance(self, iterations: int) -> Tensor:
        """(P, P): of the shared parameters in their order, with the image and each frame's own free to follow."""
        system = _System(self, 0.0)
        units = torch.eye(len(system.columns), device=self.residuals.device)
        forces = torch.cat([units.new_zeros(len(units), self.unknowns.image.numel()), units], dim=1)
        return system.split(system.solve(forces, self.weights[None], iterations))[1]

    def own_posteriors(self) -> dict[str, Gaussian]:
        """Each frame's own parameters as its data and their priors give them, were all else exact."""
        system = _System(self, 0.0)
        steps, deviations = system.own_steps(self.residuals), system.whitener.square().sum(1).sqrt()
        return {
            name: Gaussian(self.unknowns.own[name] + steps[:, k], deviations[:, k])
            for k, name in enumerate(self.by_own)
        }

    def evidence(self) -> Tensor:
        """(L,): each frame's negative log-likelihood, with its own parameters and its level of noise integrated out."""
        system, size = _System(self, 0.0), self.residuals.shape[1]
        strains = system.precisions * (system.own_steps(self.residuals) - system.centres).square()
        misfits = system.unexplained(self.residuals).square().sum(1) + strains.sum(1)
        volumes = (system.whitener.diagonal(dim1=1, dim2=2).square() * system.precisions).log().sum(1)
        return (size * (misfits.double() / size + 1e-12).log() - volumes) / 2 + self.normalisation

    def held_out(self, iterations: int, count: int = 2) -> "Linearisation":
        """With each frame less the template of an image that only the other of so many folds were fitted to."""
        system, image = _System(self, 0.0, held=True), self.unknowns.image
        folds = self.unknowns.own["angles"].remainder(math.pi).argsort().argsort() % count
        blank = torch.zeros_like(image) + self.image_prior.centre  # The present image knows all frames by heart.
        system.residuals = self.residuals + self.by_image(image - blank)[0]
        weights = self.weights * (folds != torch.arange(count, device=folds.device)[:, None])
        templates = system.forward(system.solve(system.descent(blank, weights), weights, iterations))
        return replace(
            self, residuals=system.residuals - templates[folds, torch.arange(len(folds), device=folds.device)]
        )

    def _prior_of(self, name: str) -> Gaussian:
        return self.priors.get(name) or Gaussian((self.unknowns.own | self.unknowns.shared)[name], 1.0)

    def _strain(self, name: str, values: Tensor) -> Tensor:
        centre, deviation = self._prior_of(name)
        return ((values - centre) / deviation).square()


def fit(linearised: Callable[[Unknowns], Linearisation], unknowns: Unknowns, steps: int, iterations: int) -> Unknowns:
    """After at most so many `steps`, each of so many `iterations`, damped by the rule of Levenberg and Marquardt."""
    damping, linear = FIRST_DAMPING, None
    for _ in range(steps):
        linear = linear or linearised(unknowns)
        before, trial = linear.cost(unknowns, linear.residuals), unknowns + linear.step(iterations, damping)
        gain = before - linear.cost(trial, linear.residuals_at(trial))
        if gain > 0:
            unknowns, damping, linear = trial, max(LEAST_DAMPING, damping / 10), None
        else:
            damping = max(FIRST_DAMPING, damping) * 30
        if abs(gain) < 1 + SETTLED * abs(before):
            break
    return unknowns


def accelerated_fit(
    linearised: Callable[[Unknowns], Linearisation], unknowns: Unknowns, steps: int, iterations: int, tolerance: float
) -> Unknowns:
    """With Nesterov's momentum, until a typical angle moves by less than `tolerance` in a step.

    The noise in an image stiffens its linearisation, so where a bend is barely determined, plain steps fall far
    short. No step is refused here, since one along a curved valley first loses what the next one's image regains.
    """
    stride = None
    for _ in range(steps):
        ahead = unknowns if stride is None else unknowns + stride
        step = linearised(ahead).step(iterations, FIRST_DAMPING)
        stride, unknowns = step if stride is None else stride + step, ahead + step
        if stride.own["angles"].abs().median() < tolerance:
            break
        stride = stride * MOMENTUM
    return unknowns


class _System:
    """The normal equations in the image and the shared parameters, as flat vectors (B, N + P)."""

    def __init__(self, linear: Linearisation, damping: float, held: bool = False) -> None:
        """If `held`, only the image is free."""
        self.linear, self.residuals, self.image = linear, linear.residuals, linear.unknowns.image
        own, self.shared = ({}, {}) if held else (linear.by_own, linear.by_shared)
        nothing = self.residuals.new_zeros(0, *self.residuals.shape)

        slopes = torch.cat([nothing, *(each[None] for each in own.values())]).transpose(0, 1)
        curvatures = slopes @ slopes.mT
        centres, precisions = (each.view(-1, len(slopes)).T for each in self._priors(own, linear.unknowns.own))
        self.precisions = precisions + damping * curvatures.diagonal(dim1=1, dim2=2).mean(0)
        self.centres = centres * precisions / self.precisions
        factor = torch.linalg.cholesky_ex((curvatures + torch.diag_embed(self.precisions)).double()).L
        self.whitener = torch.linalg.inv_ex(factor).inverse.to(slopes.dtype)
        self.directions = self.whitener @ slopes
        self.pulls = (self.whitener @ (self.precisions * self.centres)[..., None])[..., 0]

        self.columns = torch.cat([nothing, *self.shared.values()])
        curvatures = (torch.linalg.vecdot(self._reduced(self.columns), self.columns) @ linear.weights).clamp_min(0)
        centres, precisions = self._priors(self.shared, linear.unknowns.shared)
        self.shared_precisions = precisions + damping * curvatures
        self.shared_centres = centres * precisions / self.shared_precisions
        self.shared_scales = 1 / (curvatures + self.shared_precisions)

    def split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        return flat[:, : self.image.numel()].reshape(-1, *self.image.shape[1:]), flat[:, self.image.numel() :]

    def named(self, shared: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.shared, shared.split([len(each) for each in self.shared.values()]), strict=False))

    def forward(self, flat: Tensor) -> Tensor:
        image, shared = self.split(flat)
        changes = self.linear.by_image(image)
        return changes + torch.tensordot(shared, self.columns, 1) if self.shared else changes

    def adjoint(self, frames: Tensor) -> Tensor:
        return torch.cat([self.linear.by_image.T(frames).flatten(1), frames.flatten(1) @ self.columns.flatten(1).T], 1)

    def own_steps(self, residuals: Tensor) -> Tensor:
        """(L, K): the best steps in each frame's own parameters."""
        return (self.whitener.mT @ (self.directions @ residuals[..., None] + self.pulls[..., None]))[..., 0]

    def unexplained(self, residuals: Tensor) -> Tensor:
        """What those steps leave."""
        return self._reduced(residuals[None])[0] - (self.pulls[..., None] * self.directions).sum(1)

    def descent(self, image: Tensor, weights: Tensor) -> Tensor:
        """The cost's negative gradient, for each of the `weights` (B, L)."""
        prior = self.linear.image_prior
        pulls = prior.precision(prior.centre - image).flatten(), self.shared_precisions * self.shared_centres
        return self.adjoint(weights[..., None] * self.unexplained(self.residuals)) + torch.cat(pulls)

    def solve(self, forces: Tensor, weights: Tensor, iterations: int) -> Tensor:
        def normal(flat: Tensor) -> Tensor:
            image, shared = self.split(flat)
            priors = self.linear.image_prior.precision(image).flatten(1), self.shared_precisions * shared
            return self.adjoint(weights[..., None] * self._reduced(self.forward(flat))) + torch.cat(priors, dim=1)

        return conjugate_gradients(normal, forces, None, iterations, self._precondition)

    def descend(self, penalty: Callable[[Tensor], Tensor], evaluations: int) -> Tensor:
        """As `solve`, by L-BFGS, for a prior on the image that is not Gaussian."""
        weights, unexplained = self.linear.weights[:, None], self.unexplained(self.residuals)
        scale = self._precondition(self.image.new_ones(1, self.image.numel() + len(self.columns))).sqrt()

        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            changes, (image, shared) = self.forward(point * scale), self.split(point * scale)
            with torch.enable_grad():
                prior = penalty(image := (self.image + image).requires_grad_()).sum()
                (slope,) = torch.autograd.grad(prior, image)
            left, strain = self._reduced(changes) - unexplained, shared - self.shared_centres
            cost = (weights * changes * (left - unexplained)).sum(dtype=torch.float64) / 2 + prior.detach()
            slope = torch.cat([slope.flatten(1), self.shared_precisions * strain], dim=1) + self.adjoint(weights * left)
            return cost + strain.square() @ self.shared_precisions / 2, slope * scale

        return minimise(objective, torch.zeros_like(scale), evaluations)[0] * scale

    def _reduced(self, changes: Tensor) -> Tensor:
        """(B, L, D), less what each frame's own parameters would make up for."""
        reduced = changes
        for direction in self.directions.unbind(1):
            reduced = reduced.addcmul(torch.linalg.vecdot(changes, direction)[..., None], direction, value=-1)
        return reduced

    def _precondition(self, flat: Tensor) -> Tensor:
        image, shared = self.split(flat)
        return torch.cat([self.linear.image_prior.preconditioner(image).flatten(1), shared * self.shared_scales], dim=1)

    def _priors(self, names: dict[str, Tensor], values: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The centres and the precisions of the steps in these parameters, one after another."""
        centres, precisions = [self.residuals.new_zeros(0)], [self.residuals.new_zeros(0)]
        for name in names:
            centre, deviation = self.linear._prior_of(name)
            centres.append(centre - values[name])
            precisions.append(torch.ones_like(values[name]) / deviation**2)
        return torch.cat(centres), torch.cat(precisions)
