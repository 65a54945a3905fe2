"""The most probable volume for frames at given poses, under a Gaussian prior."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, max_pool3d

from tomokit import Operator

FAINT, MARGIN = 0.12, 0.02  # The object's rim against its peak, and the space around it against the width.
SIGNIFICANCE = 3  # Standard errors by which a ring's power must exceed the noise to be believed.


class VolumeModel:
    """Least squares for a volume (slices, n, n) within its cylinder. The prior's spectrum is the frames' own."""

    def __init__(self, frames: Tensor, slices: int, sigma: float, diameter: float) -> None:
        count, _, width = frames.shape
        device, self.frames, self.shape = frames.device, frames, (slices, width, width)
        axis = torch.arange(width, device=device) - (width - 1) / 2
        self.support = (torch.hypot(axis[:, None], axis) <= diameter / 2).float()
        across = torch.hypot(torch.fft.fftfreq(width, device=device)[:, None], torch.fft.rfftfreq(width, device=device))
        rings = (torch.hypot(torch.fft.fftfreq(slices, device=device)[:, None, None], across) * width).round().long()
        # By the slice theorem, a frame's power at a frequency is `width` times the volume's.
        self.precision = width * self.support.mean() / _ring_powers(frames, sigma)[rings]
        self.information = count / (math.pi * across + 1 / width)

    def confine(self, volume: Tensor) -> Tensor:
        """Shrink the support to the surroundings of what `volume` shows, and return that part of it.

        With less room, a volume learns less of the frames' misplacement by heart.
        """
        blurred = avg_pool3d(volume[None], 3, 1, 1).abs()
        level = FAINT * blurred.flatten().topk(1 + blurred.numel() // 200).values[-1]
        reach = 1 + round(MARGIN * self.shape[1])
        support = self.support * max_pool3d((blurred >= level).float(), 2 * reach + 1, 1, reach)[0]
        self.support, self.precision = support, self.precision * support.mean() / self.support.mean()
        return volume * support

    def improved(self, project: Operator, volume: Tensor, variance: float, steps: int) -> tuple[Tensor, Tensor]:
        """`volume` after so many steps of conjugate gradients, and the residuals that it leaves."""
        precision = variance * self.precision
        residuals = self.frames - project(volume)
        pull, direction, energy = self._filtered(volume, precision), torch.zeros_like(volume), volume.new_ones(())
        for _ in range(steps):
            descent = self.support * (project.T(residuals) - pull)
            scaled = self.support * self._filtered(descent, 1 / (self.information + precision))
            previous, energy = energy, (descent * scaled).sum()
            direction = scaled + energy / previous.clamp_min(1e-30) * direction
            change, strain = project(direction), self._filtered(direction, precision)
            length = energy / (change.square().sum() + (direction * strain).sum()).clamp_min(1e-30)
            volume, residuals, pull = volume + length * direction, residuals - length * change, pull + length * strain
        return volume, residuals

    def _filtered(self, volume: Tensor, gains: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(volume) * gains, self.shape)


def _ring_powers(frames: Tensor, sigma: float) -> Tensor:
    """(width,): the signal's mean power at each whole number of cycles across the width."""
    count, rows, width = frames.shape
    down, across = torch.fft.fftfreq(rows, device=frames.device), torch.fft.rfftfreq(width, device=frames.device)
    rings = (torch.hypot(down[:, None], across) * width).round().long().flatten()
    power = torch.fft.rfft2(frames, norm="ortho").abs().square().mean(0).flatten()
    sizes = power.new_zeros(width).index_add_(0, rings, torch.ones_like(power)).clamp_min(1)
    power = power.new_zeros(width).index_add_(0, rings, power) / sizes - sigma**2
    return power.maximum(SIGNIFICANCE * sigma**2 / (count * sizes.max()).sqrt() + 1e-8 * power.max())
