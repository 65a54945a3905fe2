"""What ADMM adds to the misfit: a penalty on a linear map K of the image, which is split off as a variable."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tomokit import Prior
from tomokit.numerics import cosine_basis

GROWTH = 0.25
"""λ = strength · noise · (noise / contrast)^GROWTH. The best λ grows faster than the noise, as ever more of the
image's detail is lost in it. This power fits widths from 48 to 256, from clean data to an SNR of 0.3."""

GAIN = 2.0
"""A prior's variable is the image times this. Its square lies amid the data's curvatures 1/(πf), as ADMM needs."""

PROXIMAL_STEPS = 6
"""Gradient steps on a prior's subproblem. Few do, since each solution starts from the last."""


class Regulariser(ABC):
    stage: ClassVar[str] = "total variation"
    """What the progress bar calls the work."""

    @abstractmethod
    def split(self, image: Tensor) -> Tensor:
        """K·image."""

    @abstractmethod
    def split_adjoint(self, field: Tensor) -> Tensor:
        """Kᵀ·field."""

    @abstractmethod
    def curvature(self, frequencies: Tensor) -> Tensor:
        """(N,): the most that KᵀK can be within a slice, at each spectral coordinate's frequency."""

    @abstractmethod
    def excess(self, rough: Tensor, last: Tensor, noise: Tensor, contrast: Tensor) -> Tensor:
        """`rough` less the z that minimises ½‖z − rough‖² + noise²·penalty. `last` is the previous z."""

    def divided(self, spectrum: Tensor, curvature: Tensor) -> Tensor:
        """`spectrum` (..., N) over `curvature` (N,), to which is added whatever KᵀK has between the slices."""
        return spectrum / curvature


@dataclass(frozen=True)
class Variation(Regulariser):
    """The total variation of one slice. K is the gradient."""

    strength: float
    axes: ClassVar[tuple[int, ...]] = (-2, -1)

    def split(self, image: Tensor) -> Tensor:
        field = image.new_empty(len(self.axes), *image.shape)
        for steps, axis in zip(field, self.axes, strict=True):
            inner = image.shape[axis] - 1
            torch.sub(image.narrow(axis, 1, inner), image.narrow(axis, 0, inner), out=steps.narrow(axis, 0, inner))
            steps.select(axis, -1).zero_()
        return field

    def split_adjoint(self, field: Tensor) -> Tensor:
        image = torch.zeros_like(field[0])
        for steps, axis in zip(field, self.axes, strict=True):
            inner = image.shape[axis] - 1
            image.narrow(axis, 1, inner).add_(steps.narrow(axis, 0, inner))
            image.narrow(axis, 0, inner).sub_(steps.narrow(axis, 0, inner))
        return image

    def curvature(self, frequencies: Tensor) -> Tensor:
        return 8 * (math.pi * frequencies / math.sqrt(2)).clamp_max(math.pi / 2).sin().square()

    def excess(self, rough: Tensor, last: Tensor, noise: Tensor, contrast: Tensor) -> Tensor:
        threshold = self.strength * noise * (noise / contrast) ** GROWTH
        first, *others = rough
        squares = first.square()
        for other in others:
            squares.addcmul_(other, other)
        return rough * squares.rsqrt_().mul_(threshold).clamp_max_(1)


class VolumeVariation(Variation):
    """The total variation of a slab (slices, n, n), along the axis too."""

    axes = (-2, -1, -3)

    def divided(self, spectrum: Tensor, curvature: Tensor) -> Tensor:
        count, device = len(spectrum), spectrum.device
        modes = cosine_basis(count, device)
        along_axis = 4 * (torch.arange(count, device=device) * (math.pi / (2 * count))).sin().square()
        return modes @ (modes.T @ spectrum / (curvature + along_axis[:, None]))


@dataclass(frozen=True)
class GivenPrior(Regulariser):
    """The user's prior on each slice. K is a multiple of the identity."""

    prior: Prior
    stage = "image under the prior"

    def split(self, image: Tensor) -> Tensor:
        return GAIN * image

    def split_adjoint(self, field: Tensor) -> Tensor:
        return GAIN * field

    def curvature(self, frequencies: Tensor) -> Tensor:
        return torch.full_like(frequencies, GAIN**2)

    def excess(self, rough: Tensor, last: Tensor, noise: Tensor, contrast: Tensor) -> Tensor:
        target, start = (each.reshape(-1, *rough.shape[-2:]) / GAIN for each in (rough, last))
        penalty = self.prior.penalty_near(start, float(noise))
        nearest = _proximal(lambda images: (noise / GAIN) ** 2 * penalty(images), target, start)
        return GAIN * (target - nearest).view_as(rough)


def _proximal(penalty: Callable[[Tensor], Tensor], target: Tensor, point: Tensor) -> Tensor:
    """Towards the least ½‖z − target‖² + penalty(z) for each image, by Barzilai and Borwein's gradient steps."""

    @torch.enable_grad()
    def objective(images: Tensor) -> tuple[Tensor, Tensor]:
        images = images.detach().requires_grad_()
        values = (images - target).square().sum((1, 2)) / 2 + penalty(images)
        return values.detach()[:, None, None], torch.autograd.grad(values.sum(), images)[0]

    value, slope = objective(point)
    length = torch.full_like(value, 0.5)
    for _ in range(PROXIMAL_STEPS):
        trial = point - length * slope
        trial_value, trial_slope = objective(trial)
        change = ((slope - trial_slope) * slope).sum((1, 2), keepdim=True)
        curvature = change / (length * slope.square().sum((1, 2), keepdim=True)).clamp_min(1e-30)
        better, secant = trial_value <= value, 1 / curvature.nan_to_num(1).clamp_min(1)
        length = torch.where(better, secant, secant.minimum(length / 2))
        point, slope = torch.where(better, trial, point), torch.where(better, trial_slope, slope)
        value = torch.where(better, trial_value, value)
    return point
