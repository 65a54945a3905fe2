"""What the frames' rotations have in common: one axis, or a smooth path in time. Each makes every pose more precise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomokit_free.alignment import Alignment
from tomokit_free.rotations import to_vectors
from tomokit_likelihood.toolkit import prefer

ANYWHERE = math.log(8 * math.pi**2)  # The cost of a rotation about which nothing is known.
STRAYS = 0.02  # The share of frames that follow no motion, because of a jolt or a wrong pose.
REACHES, DEGREE = (2, 3, 5, 8, 12, 18), 3  # Of the polynomial through a frame's neighbours in time.
LEAST_SCATTER = 0.3  # A motion is taken to scatter by at least this share of the poses' own variance.
STEADY = math.radians(3)  # An axis that scatters by less is called one axis.
JERKY = math.radians(
    10
)  # A path that scatters by more is none, though views that merely bunch would seem to follow it.


@dataclass(frozen=True)
class Prediction:
    """Of each frame's rotation, from the other frames, in K of its three degrees of freedom."""

    directions: Tensor
    """(K, 3): orthonormal axes of turns, in the frame."""

    turns: Tensor
    """(L, K): that take each frame to what is predicted."""

    variance: float
    costs: Tensor

    @classmethod
    def of(cls, directions: Tensor, turns: Tensor, poses: Alignment) -> "Prediction":
        """Its own variance is what the poses' errors leave unexplained."""
        count, own = len(directions), directions @ poses.covariances[:, :3, :3] @ directions.T
        usual = float(own.diagonal(dim1=1, dim2=2).mean(1).median())
        seen = float(turns.square().sum(1).median()) / (count * (1 - 2 / (9 * count)) ** 3)  # The median of χ².
        variance = max(seen - usual, LEAST_SCATTER * usual)
        total = own + variance * torch.eye(count, device=turns.device)
        strains = (turns * torch.linalg.solve_ex(total, turns).result).sum(1)
        costs = (strains + total.slogdet().logabsdet + count * math.log(math.tau)) / 2 + (3 - count) * math.log(
            math.tau
        )
        return cls(directions, turns, variance, costs.nan_to_num(math.inf))

    @property
    def robust_costs(self) -> Tensor:
        return self.costs.clamp_max(ANYWHERE - math.log(STRAYS))

    def applied(self, poses: Alignment) -> Alignment:
        """The posterior of the frames that follow it. Their curvatures stay, since a shared bend is not undone."""
        directions, follows = torch.nn.functional.pad(self.directions, (0, 2)), self.costs < ANYWHERE
        pulls = self.turns @ directions / self.variance
        steps = torch.linalg.solve_ex(poses.curvatures + directions.T @ directions / self.variance, pulls).result
        return poses.moved(torch.where(follows[:, None], steps, 0))


@dataclass(frozen=True)
class Motion:
    poses: Alignment
    is_smooth: bool

    lean: float | None
    """If there is one axis: the radians by which it leans out of the frames' plane."""


def constrained(poses: Alignment, times: Tensor, weights: Tensor, ordered: bool | None) -> Motion:
    """The poses under each motion that predicts them better than chance. `times` are the frames' numbers."""
    steady, lean = _about_axis(poses, weights)
    anywhere, is_smooth = torch.full_like(weights, ANYWHERE), False
    is_steady = prefer(steady.robust_costs, anywhere) and steady.variance < STEADY**2
    if ordered is not False:
        paths = (_along_path(poses, times, weights, reach) for reach in REACHES)
        smooth = min(paths, key=lambda path: float(path.robust_costs.sum()))
        predicts = prefer(smooth.robust_costs, steady.robust_costs if is_steady else anywhere)
        if is_smooth := ordered or (predicts and smooth.variance < JERKY**2):
            poses = smooth.applied(poses)
    if is_steady:
        poses = _about_axis(poses, weights)[0].applied(poses)
    return Motion(poses, is_smooth, lean if is_steady else None)


def _about_axis(poses: Alignment, weights: Tensor) -> tuple[Prediction, float]:
    """The prediction that all frames see the mean axis alike, and that axis's lean."""
    seen, axis = mean_axis(poses.rotations, weights)
    across, images = torch.linalg.svd(seen[None]).Vh[1:], poses.rotations @ axis
    turns = torch.nn.functional.normalize(torch.linalg.cross(images, seen[None]), dim=1)
    turns *= (images @ seen).clamp(-1, 1).acos()[:, None]
    return Prediction.of(across, turns @ across.T, poses), abs(math.asin(float(seen[1].clamp(-1, 1))))


def mean_axis(rotations: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The direction that moves least: as the frames see it, pointing up, and in the object."""
    left, _, right = torch.linalg.svd(torch.tensordot(weights, rotations, 1))
    sign = 1 if left[2, 0] >= 0 else -1
    return sign * left[:, 0], sign * right[0]


def upright(rotations: Tensor, weights: Tensor) -> Tensor:
    """The turn of the object's coordinates that makes the mean axis their third."""
    axis = mean_axis(rotations, weights)[1]
    first = torch.linalg.svd(axis[None]).Vh[1]
    return torch.stack([first, torch.linalg.cross(axis, first), axis], 1)


def _along_path(poses: Alignment, times: Tensor, weights: Tensor, reach: int) -> Prediction:
    """From a polynomial through so many neighbours on either side, without the frame itself."""
    count, device = len(poses), times.device
    own, reach = torch.arange(count, device=device)[:, None], min(reach, (count - 1) // 2)
    others = (own - reach).clamp(0, count - 2 * reach - 1) + torch.arange(2 * reach, device=device)
    others += others >= own
    powers = ((times[others] - times[:, None]) / reach).double()[..., None] ** torch.arange(DEGREE + 1, device=device)
    weighed = powers.mT * (weights[others] + 1e-3)[:, None]
    shares = torch.linalg.solve_ex(weighed @ powers, weighed).result[:, :1].float()
    turns = (shares @ to_vectors(poses.rotations[others] @ poses.rotations[:, None].mT))[:, 0]
    return Prediction.of(torch.eye(3, device=device), turns, poses)
