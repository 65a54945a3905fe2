"""One Gauss-Newton step in every frame's pose, with each kind of motion kept only as far as the data show it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomokit import Poses, project_volume
from tomokit_likelihood.model.rough_angles import RoughAngles

KINDS = ("angles", "across", "down", "slants", "nods")
NUDGE = 0.3  # Pixels at the volume's rim: the step of a finite difference.
LONGEST_STEP = 1.5  # Likewise.
EXCESS = 1.6  # A kind of motion is present if its estimates vary this many times as much as their errors would.
# Pixels at the rim. Less would change nothing; or, for a nod, too little to pay for a volume whose slices are mixed.
LEAST_MOTION = (0, 0.03, 0.03, 0.03, 0.3)
ALL_ROUND = 0.5  # The length of the views' mean direction. It is 0.64 for half a turn.
BANDS = 12
SIGNIFICANT = 4  # Standard errors, for what all frames share.


@dataclass(frozen=True)
class Derivatives:
    """How each frame's template changes with each number of its pose. Parallel rays give that well enough."""

    images: Tensor
    """(L, 5, pixels)."""

    levers: Tensor
    """(5,): how many pixels a unit of each kind moves the volume's rim by."""

    @classmethod
    def of(cls, volume: Tensor, poses: Poses, frame_shape: tuple[int, ...]) -> "Derivatives":
        (rows, width), device = frame_shape, volume.device
        levers = torch.tensor([width / 2, 1, 1, max(rows, width) / 2, width / 2], device=device)
        templates = project_volume(poses, volume.shape, frame_shape)(volume)

        def nudged(kind: str) -> Tensor:
            step = NUDGE / float(levers[KINDS.index(kind)])
            moved = replace(poses, **{kind: getattr(poses, kind) + step})
            return (project_volume(moved, volume.shape, frame_shape)(volume) - templates) / step

        down, across = (-slope for slope in torch.gradient(templates, dim=(1, 2)))
        y = (torch.arange(rows, device=device) - (rows - 1) / 2 - poses.down[:, None])[:, :, None]
        x = (torch.arange(width, device=device) - (width - 1) / 2 - poses.across[:, None])[:, None]
        images = [nudged("angles"), across, down, y * across - x * down, nudged("nods")]
        return cls(torch.stack(images, dim=1).flatten(2), levers)


def stepped(
    poses: Poses, derivatives: Derivatives, residuals: Tensor, variance: float, rough: RoughAngles | None, free: Tensor
) -> Poses:
    """Better poses. `free` (5,) says which kinds may change.

    Each kind but the angle has a Gaussian prior, whose mean and variance come from all the frames together.
    """
    images, levers = derivatives.images, derivatives.levers
    variance *= _inflation(images[:, 0], residuals.flatten(1), variance)
    values = torch.stack([getattr(poses, kind) for kind in KINDS], dim=1) * levers
    curvature = images @ images.mT / (variance * levers[:, None] * levers) + torch.diag(1e-2 + 1e6 * ~free)
    descent = (images @ residuals.flatten(1)[..., None])[..., 0] / (variance * levers) * free
    covariance = torch.linalg.inv(curvature)
    estimates = values + (covariance @ descent[..., None])[..., 0].clamp(-LONGEST_STEP, LONGEST_STEP)
    errors = covariance.diagonal(dim1=1, dim2=2)

    least = values.new_tensor(LEAST_MOTION)
    typical, means = errors.median(0).values, estimates.mean(0)
    # The median deviation alone would miss a few frames that jumped, and the variance alone is set by lost ones.
    spreads = (estimates - means).square().minimum(100 * typical + 25 * _robust_variance(estimates)).mean(0)
    varies = (spreads > EXCESS * typical) & (spreads - typical > least.square())
    shared = means.square() > SIGNIFICANT**2 * typical / len(values) + (2 * least).square()
    shared[3] = True  # The volume takes up most of a shared slant, which therefore only grows over many rounds.
    means = means * (shared | varies)
    # From one side only, a nod that all frames share is nearly the same as a tilt of the volume.
    means[4] *= torch.hypot(poses.angles.cos().mean(), poses.angles.sin().mean()) < ALL_ROUND
    centres = means.repeat(len(values), 1)
    precisions = torch.where(varies, 1 / (spreads - typical).clamp_min(1e-9), math.inf).repeat(len(values), 1)
    centres[:, 0], precisions[:, 0] = values[:, 0], 0
    if rough is not None:
        nearest, deviations = rough.prior(estimates[:, 0] / levers[0], errors[:, 0].sqrt() / levers[0])
        centres[:, 0], precisions[:, 0] = nearest * levers[0], (deviations * levers[0]) ** -2

    absent, precisions = precisions.isinf(), precisions.clamp_max(1e6)
    pull = descent + precisions * (centres - values)
    step = torch.linalg.solve(curvature + torch.diag_embed(precisions), pull).clamp(-LONGEST_STEP, LONGEST_STEP)
    values = torch.where(free, torch.where(absent, centres, values + step), values) / levers
    poses = Poses(**dict(zip(KINDS, values.T.contiguous(), strict=True)))
    return poses if rough is None else replace(poses, angles=rough.anchored(poses.angles))


def _inflation(speeds: Tensor, residuals: Tensor, variance: float) -> float:
    """By how much more bands of rows disagree about a frame's angle than independent noise would make them.

    What a model misses in real frames is shared by neighbouring pixels, and so does not average out.
    """
    pulls, weights = (
        torch.stack([band.sum(1) for band in each.tensor_split(BANDS, dim=1)], dim=1)
        for each in (speeds * residuals, speeds.square())
    )
    shares = weights / weights.sum(1, keepdim=True).clamp_min(1e-30)
    scatter = (pulls - shares * pulls.sum(1, keepdim=True)).square().sum()
    return max(1.0, float(scatter / (variance * weights * (1 - shares)).sum().clamp_min(1e-30)))


def _robust_variance(values: Tensor) -> Tensor:
    return (1.4826 * (values - values.median(0).values).abs().median(0).values).square()
