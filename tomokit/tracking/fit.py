"""Gauss-Newton in every frame's angle and shift, while the variances of the model and of the beliefs are learned."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit.tracking.beliefs import Belief
from tomokit.tracking.consistency import Consistency
from tomokit.tracking.moments import Moments

STEADY = 1e-3  # Pixels: the shaking of an axis that does not shake.
HELD = 1e-5  # Radians.
ROUNDING = 3e-6  # Of the matrix, which is summed in single precision.
SETTLED = 0.3  # Standard deviations: a step that is smaller ends the fit.
LEARNING_STEPS = 3
ALIGNED, MOMENTUM = 0.7, 0.8


@dataclass(frozen=True)
class Posterior:
    """The angles, as the frames' content and some beliefs have them together."""

    angles: Tensor
    """(L,) radians, not wrapped: the step from one frame to the next is their difference."""

    covariance: Tensor
    beliefs: tuple[Belief, ...]

    cost: float
    """The negative logarithm of the evidence for these beliefs, but for a term that depends on the content alone."""


def deviations(covariance: Tensor) -> Tensor:
    """(L,): of the angles, apart from a rotation of all."""
    return (covariance.diagonal() - 2 * covariance.mean(1) + covariance.mean()).clamp_min(0).sqrt()


@dataclass(frozen=True)
class Content:
    """What the frames' content says of the angles, with all else eliminated: a parabola about some `angles`."""

    angles: Tensor
    gradient: Tensor
    matrix: Tensor

    def blurred(self, errors: Tensor) -> Self:
        """If it is also off by an unknown sum of `errors` (L, any), each times a standard normal number."""
        coupling = self.matrix @ errors
        inner = errors.T @ coupling + torch.eye(errors.shape[1], device=errors.device)
        lost = torch.linalg.solve(inner, coupling.T).T
        gradient = self.gradient - lost @ (errors.T @ self.gradient)
        return replace(self, gradient=gradient, matrix=self.matrix - lost @ coupling.T)

    def posterior(self, beliefs: tuple[Belief, ...], steps: int) -> Posterior:
        """After so many `steps` of learning the `beliefs`."""
        for step in range(steps + 1):
            factor = torch.linalg.cholesky(self.matrix + sum(each.precision for each in beliefs))
            slope = self.gradient + sum(each.gradient(self.angles) for each in beliefs)
            move, covariance = -torch.cholesky_solve(slope[:, None], factor)[:, 0], torch.cholesky_inverse(factor)
            if step < steps:
                beliefs = tuple(each.learned(self.angles + move, covariance) for each in beliefs)
        cost = move @ (self.gradient + self.matrix @ move / 2) + (factor.diagonal() / math.tau**0.5).log().sum()
        angles = self.angles + move
        return Posterior(angles, covariance, beliefs, float(cost) + sum(each.cost(angles) for each in beliefs))


@dataclass(frozen=True)
class Start:
    """The poses of L frames, and the limits within which a fit may move their shifts."""

    angles: Tensor

    shifts: Tensor
    """Detector pixels."""

    shaking: float
    """The most that the shifts' standard deviation may be. A smooth shift can stand in for a bend of the angles."""

    axes: tuple[float, float]
    """The least and the most that their mean may be. A window that slides off the object fits all too well."""

    held: int | None = None
    """A frame that keeps its angle from the first one."""


@dataclass(frozen=True)
class Fit:
    """Where a start has led, and all that was learned on the way."""

    poses: Start
    model: Consistency
    content: Content
    posterior: Posterior

    cost: float
    """The negative logarithm of the evidence: the likelihood, integrated over the image and the poses."""

    @property
    def span(self) -> float:
        return float(self.poses.angles.max() - self.poses.angles.min())


def fitted(moments: Moments, poses: Start, model: Consistency, beliefs: tuple[Belief, ...], steps: int) -> Fit:
    values, shaking = moments.at(poses.shifts), poses.shaking
    blur, last, cost = values.new_zeros(()), torch.zeros_like(poses.angles), math.inf
    for _ in range(LEARNING_STEPS * (model.noise is None)):
        model = model.learned(values, poses.angles)
    for _ in range(steps):
        model = model.learned(values, poses.angles, blur)
        linear = model.linearised(values, moments.at(poses.shifts, 1), poses.angles)
        here, step = model.cost(values, poses.angles), _Step.of(poses, shaking, beliefs, linear.gradient, linear.matrix)
        blur, beliefs = torch.einsum("pklc,pl->kc", linear.speeds, step.variances), step.posterior.beliefs
        for share in (1.0, 0.3, 0.1, 0.0):
            move, shifts = share * (step.posterior.angles - poses.angles), poses.shifts.lerp(step.shifts, share)
            values, slope = moments.at(shifts), sum(each.gradient(poses.angles + move / 2) for each in beliefs)
            priors = (slope - step.shrinking) @ move + len(move) * (shifts.var() - poses.shifts.var()) / shaking**2 / 2
            if not share or model.cost(values, poses.angles + move) + priors < here:
                break
        # The variances follow the angles and then hold them, which makes for many short steps in one direction.
        is_sliding = bool(torch.cosine_similarity(move, last, 0) > ALIGNED)
        last = move + MOMENTUM * last * is_sliding
        poses, shaking = replace(poses, angles=poses.angles + last, shifts=shifts), step.shaking
        change, cost = abs(here + step.cost - cost), here + step.cost
        if (last / deviations(step.posterior.covariance)).square().mean() < (
            SETTLED / 3**is_sliding
        ) ** 2 and change < len(last) / 10:
            break
    return Fit(poses, model, step.content, step.posterior, cost)


@dataclass(frozen=True)
class _Step:
    """The best poses of the linear model."""

    content: Content
    posterior: Posterior
    shifts: Tensor
    shaking: float

    shrinking: Tensor
    """(L,): the beliefs' pull on the scale of all steps. It is ignored, since small steps make any motion smooth."""

    variances: Tensor
    """(2, L): of each angle and each shift, when the others are held."""

    cost: float
    """What the priors and Laplace's approximation add to the cost at the present poses."""

    @classmethod
    def of(cls, poses: Start, shaking: float, beliefs: tuple[Belief, ...], gradient: Tensor, matrix: Tensor) -> Self:
        count, gaps = len(poses.angles), poses.shifts - poses.shifts.mean()
        matrix.diagonal().mul_(1 + ROUNDING)
        eye = torch.eye(count, device=matrix.device, dtype=matrix.dtype)
        steadying, coupling = (eye - 1 / count) / shaking**2, matrix[count:, :count]
        coupling = coupling - coupling.mean(1, keepdim=True)
        own = matrix[count:, count:] + steadying + 1e-6 * eye / count
        factor, slope = torch.linalg.cholesky(own), gradient[count:] + gaps / shaking**2
        followed, alone = (torch.cholesky_solve(each, factor) for each in (coupling, slope[:, None]))
        reduced = _free_to_turn(matrix[:count, :count] - coupling.T @ followed) + eye / count
        if poses.held:
            some = 1 + poses.held // 20  # One frame alone would break away from its neighbours.
            between = eye[poses.held + 1 - some : poses.held + 1].mean(0) - eye[:some].mean(0)
            reduced += between[:, None] * between / HELD**2
        content = Content(poses.angles, gradient[:count] - coupling.T @ alone[:, 0], reduced)

        centred = poses.angles - poses.angles.mean()
        pull = sum(each.gradient(poses.angles) @ centred for each in beliefs if each.of_steps)
        shrinking = centred * pull / (centred @ centred + 1e-30)
        posterior = replace(content, gradient=content.gradient - shrinking).posterior(beliefs, 1)
        shifts = poses.shifts - alone[:, 0] - followed @ (posterior.angles - poses.angles)
        shifts += shifts.mean().clamp(*poses.axes) - shifts.mean()

        # MacKay's update, for the variance of the shifts.
        taken = (steadying * torch.cholesky_inverse(factor)).sum()
        taken += ((followed - followed.mean(0)) @ posterior.covariance * followed).sum() / shaking**2
        learned = float(shifts.std() * (count / (count - 1 - taken).clamp_min(1e-9)).sqrt())
        held = matrix.diagonal()[:count] + sum(each.precision.diagonal() for each in posterior.beliefs) + 1
        volume = (shaking * factor.diagonal()).log().sum() - math.log(shaking) + gaps @ gaps / shaking**2 / 2
        volume -= torch.linalg.slogdet(math.tau * posterior.covariance)[1] / 2
        return cls(
            content=content,
            posterior=posterior,
            shifts=shifts,
            shaking=max(STEADY, shaking / 3, min(learned, poses.shaking)),
            shrinking=shrinking,
            variances=1 / torch.stack([held, own.diagonal()]),
            cost=float(volume) + sum(each.cost(poses.angles) for each in posterior.beliefs),
        )


def _free_to_turn(matrix: Tensor) -> Tensor:
    """Turning all frames changes nothing, but Gauss-Newton charges for it, as it lacks a second derivative.

    That stiffens every bend. The rows' sums are the charge, and as much of it is taken off as leaves a minimum.
    """
    charge = torch.diag(matrix.sum(1))
    for share in (0.97, 0.7):
        if not torch.linalg.cholesky_ex(matrix - share * charge).info:
            matrix = matrix - share * charge
            break
    return matrix - matrix.mean(0) - matrix.mean(1, keepdim=True) + matrix.mean()
