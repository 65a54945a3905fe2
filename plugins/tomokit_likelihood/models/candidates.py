"""Candidate answers: each an image, with a distribution of angles modulo π and the odds of each half of the turn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from tomokit import AngleModel, Representation
from tomokit.numerics import rebin_pmf
from tomokit_likelihood.engine.lbfgs import minimise
from tomokit_likelihood.models.templates import Templates

SIDE_TERMS = 8
SIDE_GAIN = 8  # Lets the odds swing within a few degrees, as they do at the ends of a half-turn scan.
HALF_TURN = 1.5
SCALE, DEVIATION = 0.15, 0.7  # Of the priors on the angle model's parameters, and on the others.
FREEDOM = 6
# For each row, so many more are imagined at even angles. In deep noise a nearly symmetric object would else gain a
# little by folding all its views to one side, and leaving the other empty.
IMAGINED = 0.008
PROBE = 0.01
SIDE_STEPS = 40


@dataclass(frozen=True)
class Candidates:
    """S images, each with its distribution of angles. They do not depend on a band or a grid of angles."""

    spectra: Tensor
    """(S, C, N): each layer's spectral coordinates."""

    pmf: Tensor
    """(S, any): the distribution of θ modulo π."""

    sides: Tensor
    """(S, SIDE_TERMS): the odds of θ against θ + π, as a Fourier series. Zero is even odds."""

    @classmethod
    def of(cls, spectra: Tensor, pmf: Tensor | None = None) -> Self:
        """With even odds, and uniform angles unless `pmf` is given."""
        pmf = spectra.new_ones(len(spectra), 1) if pmf is None else pmf
        return cls(spectra, pmf, spectra.new_zeros(len(spectra), SIDE_TERMS))

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        bins = max(batch.pmf.shape[1] for batch in batches)
        parts = [(batch.spectra, rebin_pmf(batch.pmf, bins), batch.sides) for batch in batches]
        return cls(*(torch.cat(part) for part in zip(*parts, strict=True)))

    def image(self, representation: Representation) -> Tensor:
        """(size, size): the first layer of the first one."""
        return representation.synthesize(representation.constrain(representation.from_spectral(self.spectra[0, 0])))

    def __len__(self) -> int:
        return len(self.spectra)

    def __getitem__(self, chosen: Tensor | slice | list[int]) -> Self:
        return type(self)(self.spectra[chosen], self.pmf[chosen], self.sides[chosen])


Report = Callable[[float, Candidates], None]
"""Called with the share of the work that is done and the candidates so far, best first."""


def learns(model: AngleModel) -> bool:
    return model.initial().shape[-1] > 0


def half_turn_sides(device: torch.device) -> Tensor:
    """(SIDE_TERMS,): odds that change from one side to the other within about 20°."""
    return HALF_TURN * torch.eye(SIDE_TERMS, device=device)[0]


class Distribution:
    """p(θ) = p(θ mod π)·sigmoid(odd series in θ), and the same for each offset.

    Unless `sided`, each candidate's odds are held. A start that could shape them would fit them to its own faults.
    """

    def __init__(self, model: AngleModel, templates: Templates, sided: bool, count: float = 0) -> None:
        bins, self.imagined = templates.turn.bins, IMAGINED * count
        self.model = model.over(bins // 2, half_turn=True)
        self.offsets = 1 if templates.offsets is None else len(templates.offsets)
        self.waves, self.sided = _side_waves(templates.turn.grid[: bins // 2]), sided
        own, others = len(self.model.initial()), SIDE_TERMS
        self.scales = self.waves.new_tensor([SCALE] * own + [DEVIATION] * others)
        self.given = None
        if sided and not learns(model):
            whole = model.over(bins)
            self.given = whole.log_pmf(whole.initial()).view(2, -1).log_softmax(0)

    def parameters(self, candidates: Candidates) -> Tensor:
        """(S, P)."""
        own = self.model.initial(rebin_pmf(candidates.pmf, self.model.bins))
        return torch.cat([own, candidates.sides], dim=1)

    def candidates(self, spectra: Tensor, parameters: Tensor) -> Candidates:
        own, sides = self._split(parameters)
        return Candidates(spectra, self.model.log_pmf(own).exp(), sides)

    def log_pmf(self, parameters: Tensor) -> Tensor:
        """(S, P) → (S, J), over the whole turn's bins and, within each, over the offsets."""
        own, sides = self._split(parameters)
        views = self.model.log_pmf(own)[:, None] + (
            _log_sides(sides @ self.waves) if self.given is None else self.given
        )
        return views.flatten(1).repeat_interleave(self.offsets, 1) - math.log(self.offsets)

    def curvature(self, parameters: Tensor, counts: Tensor) -> Tensor:
        """(S, P): the prior's precision plus the Fisher information of `counts` (S, 1) known angles."""
        size = parameters.shape[1]
        logs = self.log_pmf(parameters[:1] + PROBE * torch.eye(size + 1, size, device=parameters.device))
        return counts * (((logs[:-1] - logs[-1]) / PROBE).square() @ logs[-1].exp()) + self.scales**-2

    def penalty(self, parameters: Tensor) -> Tensor:
        """Student's t: it holds a PMF smooth where noise would warp it, yet gives way to real peaks."""
        parts = self._split(parameters)
        roughness = (FREEDOM + 1) / 2 * ((torch.cat(parts, dim=1) / self.scales).square() / FREEDOM).log1p().sum(1)
        return roughness - self.imagined * self.model.log_pmf(parts[0]).mean(1)

    def _split(self, parameters: Tensor) -> list[Tensor]:
        own, sides = parameters.tensor_split([-SIDE_TERMS], dim=1)
        return [own, sides if self.sided else sides.detach()]


def fitted_pmf(model: AngleModel, counts: Tensor) -> Tensor:
    """(bins,): the smooth distribution over the whole turn that best explains `counts` (bins,)."""
    if not learns(model):
        return model.log_pmf(model.initial()).exp()
    half, counts = model.over(len(counts) // 2, half_turn=True), counts.view(2, -1)
    waves = _side_waves(half.angles)
    scale = (counts.sum(0) @ waves.square().T / 4 + DEVIATION**-2).rsqrt()

    def objective(point: Tensor) -> tuple[Tensor, Tensor]:
        sides = point * scale
        logs = _log_sides(sides @ waves)
        slope = (counts.sum(0) * logs[:, 0].exp() - counts[0]) @ waves.T + sides / DEVIATION**2
        return sides.square().sum(1) / (2 * DEVIATION**2) - (counts * logs).sum((1, 2)), slope * scale

    sides = minimise(objective, counts.new_zeros(1, SIDE_TERMS), SIDE_STEPS)[0] * scale
    return (half.log_pmf(half.update(half.initial(), counts.sum(0))) + _log_sides(sides @ waves)).exp().flatten()


def _side_waves(angles: Tensor) -> Tensor:
    orders = torch.arange(1, SIDE_TERMS, 2, device=angles.device)[:, None]
    return SIDE_GAIN * torch.cat([(orders * angles).cos() / orders, (orders * angles).sin() / orders])


def _log_sides(odds: Tensor) -> Tensor:
    return logsigmoid(torch.stack([odds, -odds], dim=1))
