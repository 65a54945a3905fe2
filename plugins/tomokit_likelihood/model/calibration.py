"""One Gauss-Newton step in an instrument's numbers, with the image and the poses free to follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit import Instrument
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.joint import speed_of
from tomokit_likelihood.model.least_squares import solve_normal

AXIS, HARDENING = 0, 1  # Their places among the numbers. The beam's parameters follow.
NUDGE = 0.01  # The step of a finite difference, in the units of `numbers`.
FOLLOWING_STEPS = 30
VAGUE = 30  # Times the prior's variance. At full strength it would favour whatever makes the image fainter.


def numbers(instrument: Instrument, width: int) -> Tensor:
    """(2 + P,): the axis in tens of columns, the bend of a typical line integral, and the beam's parameters."""
    units = _units(instrument, width)
    return torch.cat([torch.tensor([instrument.axis, instrument.hardening]) / units, instrument.beam_parameters])


def beam_places(instrument: Instrument) -> list[int]:
    return list(range(2, 2 + len(instrument.beam_parameters)))


def with_numbers(instrument: Instrument, width: int, values: Tensor) -> Instrument:
    axis, hardening = (values[:2] * _units(instrument, width)).tolist()
    return replace(instrument, axis=axis, hardening=max(hardening, 0.0), beam_parameters=values[2:])


def _units(instrument: Instrument, width: int) -> Tensor:
    return torch.tensor([10 * instrument.sampling.step, instrument.sampling.scale / (width / 4)])


@dataclass(frozen=True)
class Linearisation:
    """The cost as a quadratic in the K numbers, for each of two halves of the rows. It is kept on the host."""

    values: Tensor
    """(K,): where it was taken."""

    descents: Tensor
    """(2, K): each half's negative gradient."""

    curvature: Tensor
    """(K, K): of both halves together."""

    misfit: float
    """What the views' mean rows cost beyond their noise."""

    following: Tensor
    """(1 + K, C, n), on the device: how the image changes anyway, and for a unit step in each number."""

    @classmethod
    def of(cls, model: ForwardModel, coordinates: Tensor, sums: Tensor, counts: Tensor, shifting: bool) -> Self:
        """For a `model` of the whole turn, and the halves' `sums` (2, V, D) of `counts` (2, V) rows each."""
        instrument, width = model.problem.instrument, model.problem.layers.shape[-1]
        values, table, total = numbers(instrument, width), model.templates(coordinates)[0], counts.sum(0)[:, None]
        nudged = [with_numbers(instrument, width, values + step) for step in NUDGE * torch.eye(len(values))]
        columns = (torch.cat([model.varied(each).templates(coordinates) for each in nudged]) - table) / NUDGE
        pulls = sums - counts[..., None] * table
        means = pulls.sum(0, keepdim=True) / total.clamp_min(1e-6)

        moves = [speed_of(table), *([model.whitening.derivative(table)] if shifting else [])]
        moves = torch.linalg.qr(torch.stack(moves, dim=2)).Q

        def unmovable(vectors: Tensor) -> Tensor:
            return vectors - torch.einsum("vdk,svk->svd", moves, torch.einsum("vdk,svd->svk", moves, vectors))

        prior = replace(model.prior, variance=VAGUE * model.prior.variance)
        jacobian, targets = model.jacobian(coordinates), unmovable(torch.cat([means, -columns]))
        right = jacobian.T(total * targets)
        following = solve_normal(jacobian, prior, right, total.T, FOLLOWING_STEPS, unmovable)
        followed = unmovable(jacobian(following))
        left, columns = targets[0] - followed[0], followed[1:] - targets[1:]
        strain = torch.cat([(total.sqrt() * columns).flatten(1), (following[1:] / prior.variance.sqrt()).flatten(1)], 1)
        descents = (pulls - counts[..., None] * followed[0]).flatten(1) @ columns.flatten(1).T
        noise = model.problem.sigma**2 / model.whitening.variance.mean() * table.shape[1] * total.clamp_max(1).sum()
        misfit = float((total * left.square()).sum() - noise) / 2
        return cls(values, descents.cpu().double(), (strain @ strain.T).cpu().double(), misfit, following)

    def best(self, free: Sequence[int], absent: Sequence[int]) -> tuple[Tensor, float]:
        """The best step (K,) that takes the `absent` numbers to zero and moves only those and the `free` ones.

        Its gain is that of each half's step, for the other half.
        """
        free, steps = list(free), torch.zeros(2, len(self.values), dtype=torch.float64)
        steps[:, list(absent)] = -self.values[list(absent)].double()
        curvature = self.curvature[free][:, free] + torch.eye(len(free))
        steps[:, free] = torch.linalg.solve(curvature, (2 * self.descents - steps @ self.curvature)[:, free].T).T
        gain = (steps * (self.descents.flip(0) - steps @ self.curvature / 4)).sum()
        return steps.mean(0).float(), float(gain)

    def size(self, step: Tensor) -> float:
        """Half the squared change that `step` makes to all the rows' templates, beyond what the image follows."""
        return float(step.double() @ self.curvature @ step.double()) / 2

    def change(self, step: Tensor) -> Tensor:
        """(1, C, n): of the image's coordinates."""
        return self.following[:1] + torch.tensordot(step.to(self.following.device)[None], self.following[1:], 1)
