"""From rough angles to whole poses: volume and poses are improved in turn, from coarse frames to fine ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomokit import Operator, Poses, project_volume
from tomokit.numerics import resample, shift, wrap
from tomokit_likelihood.model.rough_angles import RoughAngles
from tomokit_likelihood.model.warps import warp_waves
from tomokit_likelihood.stacks.pose_step import KINDS, Derivatives, stepped
from tomokit_likelihood.stacks.volume import VolumeModel

COARSE_WIDTH, MOST_VOXELS = 32, 2**20
SPARE_SLICES = 0.05  # At each end, as a share of the width, for an object that goes on beyond the frame.
FIRST_STEPS, STEPS = 5, 2  # Of conjugate gradients: on a new grid, and in each round.
FEWEST_ROUNDS, SETTLED = 12, math.radians(0.015)  # Coarse rounds then stop once neither moves by more in each.
HOPELESS = 0.1  # If a coarse volume leaves this share of the frames' differences, they are not of one rigid object.
MOMENTUM = 0.88
FRESH = 4  # The derivatives serve for so many rounds.
PLACES, STRANDED = 120, 0.6  # A frame jumps to another of so many angles if its misfit falls to this share.


@dataclass(frozen=True)
class Fit:
    """Poses and a source's distance, in the pixels of the problem's frames, and a volume on a grid of its own."""

    poses: Poses
    distance: float

    volume: Tensor | None = None

    unexplained: float = 1.0
    """The share of the frames' differences that a typical one's residual has beyond its noise."""

    misfits: Tensor | None = None
    """(L,): each frame's mean squared residual."""


@dataclass(frozen=True)
class PoseRefinement:
    frames: Tensor
    """(L, rows, width)."""

    sigma: float
    diameter: float
    rough: RoughAngles | None

    fixed: frozenset[str]
    """The kinds of motion, and perhaps `distance`, that may not change."""

    def widths(self) -> tuple[int, int]:
        """Of the coarse grid and of the fine one."""
        _, rows, width = self.frames.shape
        fine = round(width * min(1, (MOST_VOXELS / (rows * width**2)) ** (1 / 3)))
        return min(COARSE_WIDTH, fine), fine

    def run(self, fit: Fit, width: int, rounds: int, report: Callable[[float], None]) -> Fit:
        """With the frames binned to `width`."""
        ratio = width / self.frames.shape[2]
        frames = binned(self.frames, ratio) / ratio  # Binning averages the noise, and this restores its σ.
        poses, bend, sigma, rows = _scaled(fit.poses, ratio), 1 / (ratio * fit.distance), self.sigma, frames.shape[1]
        slices = rows + 2 * math.ceil(width * (SPARE_SLICES + abs(bend) * rows / 4))
        model = VolumeModel(frames, slices, sigma, ratio * self.diameter)
        volume = frames.new_zeros(model.shape) if fit.volume is None else _regridded(fit.volume, model.shape)
        free = torch.tensor([kind not in self.fixed for kind in KINDS], device=frames.device)
        differences = float(frames.var(0).mean())
        variance = max(sigma**2, 0.03 * differences)

        def projector(poses: Poses, bend: float) -> Operator:
            return project_volume(poses, model.shape, frames.shape[1:], 1 / bend if bend else math.inf)

        first, earlier = fit.volume is None, (poses, volume)
        for index in range(rounds):
            if index == FRESH * first:
                volume = model.confine(volume)
            # The volume nearly follows a smooth warp of the angles, or a shared slant, so those would take hundreds of
            # plain rounds. Given angles rule out the first.
            warp = _smooth(poses.angles - earlier[0].angles, poses.angles) * (self.rough is None)
            turn, momentum = (poses.slants - earlier[0].slants).mean(), MOMENTUM * (first and index > FRESH)
            ahead = replace(poses, angles=poses.angles + momentum * warp, slants=poses.slants + momentum * turn)
            earlier, poses, volume = (poses, volume), ahead, volume.lerp(earlier[1], -momentum)
            if first and index >= FEWEST_ROUNDS and max(warp.std(), turn.abs()) < SETTLED:
                break

            volume, residuals = model.improved(
                projector(poses, bend), volume, variance, STEPS if index else FIRST_STEPS
            )
            misfits = residuals.square().mean((1, 2))
            variance = max(sigma**2, float(misfits.median()), 1e-4 * differences)
            unexplained = (float(misfits.median()) - sigma**2) / max(differences - sigma**2, 0.01 * sigma**2, 1e-30)
            if first and index > FRESH and unexplained > HOPELESS and self.rough is None:
                break
            if index % FRESH == 0:
                derivatives = Derivatives.of(volume, poses, frames.shape[1:])
            if bend and "distance" not in self.fixed and index % 2:
                slope = (projector(poses, 1.05 * bend)(volume) - (frames - residuals)) / (0.05 * bend)
                bend += float(((slope * residuals).sum() / slope.square().sum()).clamp(-abs(bend) / 5, abs(bend) / 5))
            poses = stepped(poses, derivatives, residuals, variance, self.rough, free)
            if first and index in (1, FRESH - 1):
                poses = _freed(poses, frames, misfits, projector(Poses.at(_places(frames.device)), bend)(volume))
            report((index + 1) / rounds)
        return Fit(_scaled(poses, 1 / ratio), 1 / (ratio * bend) if bend else math.inf, volume, unexplained, misfits)

    def flattened(self, fit: Fit, across: Tensor) -> Tensor:
        """(L, rows, width): what has to be added to the frames to make each row a sinogram with these shifts.

        That is the volume's projection about an upright axis and within the slices, less that at the true poses.
        """
        assert fit.volume is not None
        ratio = fit.volume.shape[2] / self.frames.shape[2]
        shape, poses = binned(self.frames[:1], ratio).shape[1:], _scaled(fit.poses, ratio)
        true = project_volume(poses, fit.volume.shape, shape, ratio * fit.distance)(fit.volume)
        flat = project_volume(replace(Poses.at(poses.angles), across=ratio * across), fit.volume.shape, shape)
        return ratio * _resized(flat(fit.volume) - true, *self.frames.shape[1:])


def binned(frames: Tensor, ratio: float) -> Tensor:
    return _resized(frames, round(ratio * frames.shape[1]), round(ratio * frames.shape[2]))


def _resized(frames: Tensor, rows: int, width: int) -> Tensor:
    return resample(resample(frames, width).mT, rows).mT.contiguous()


def _regridded(volume: Tensor, shape: tuple[int, int, int]) -> Tensor:
    """With finer voxels, about the same centre. The finer frames are fainter, and their rays cross more voxels."""
    ratio = shape[2] / volume.shape[2]
    slices = shape[0] + 2 * round((ratio * len(volume) - shape[0]) / 2)
    finer = resample(_resized(volume, *shape[1:]).permute(1, 2, 0), slices) / ratio**2
    return torch.nn.functional.pad(finer, [(shape[0] - slices) // 2] * 2).permute(2, 0, 1).contiguous()


def _scaled(poses: Poses, ratio: float) -> Poses:
    return replace(poses, across=ratio * poses.across, down=ratio * poses.down)


def _smooth(changes: Tensor, angles: Tensor) -> Tensor:
    """The part of the angles' `changes` that is a smooth warp."""
    waves = warp_waves(angles, 3).T
    normal = waves.T @ waves + torch.eye(waves.shape[1], device=angles.device)
    return waves @ torch.linalg.solve(normal, waves.T @ changes.clamp(-0.02, 0.02))


def _places(device: torch.device) -> Tensor:
    return torch.arange(PLACES, device=device) * (2 * math.pi / PLACES)


def _freed(poses: Poses, frames: Tensor, misfits: Tensor, templates: Tensor) -> Poses:
    """With each frame that fits far better from another side moved there."""
    centred = shift(shift(frames, -poses.across[:, None]).mT, -poses.down[:, None]).mT
    costs, best = (torch.cdist(centred.flatten(1), templates.flatten(1)).square() / frames[0].numel()).min(1)
    angles = _places(frames.device)[best]
    jumps = (costs < STRANDED * misfits) & (wrap(angles - poses.angles).abs() > 4 * math.pi / PLACES)
    return replace(poses, angles=torch.where(jumps, angles, poses.angles))
