"""The prior over the poses: an angle modulo π, which half of the turn, and an offset."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from tomokit import AngleModel
from tomokit.numerics import rebin_pmf
from tomokit_likelihood.model.candidates import SIDE_TERMS, Candidates
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.lbfgs import minimise

SIDE_GAIN = 8  # Lets the odds swing within a few degrees, as they do at the ends of a half-turn scan.
HALF_TURN = 1.5
SCALE, DEVIATION = 0.15, 0.7  # Of the priors on the angle model's parameters, and on the others.
FREEDOM = 6
# For each row, so many more are imagined at even angles. In deep noise a nearly symmetric object would else gain a
# little by folding all its views to one side, and leaving the other empty.
IMAGINED = 0.008
PROBE = 0.01
SIDE_STEPS = 40


def learns(model: AngleModel) -> bool:
    return model.initial().shape[-1] > 0


def half_turn_sides(device: torch.device) -> Tensor:
    """(SIDE_TERMS,): odds that change from one side to the other within about 20°."""
    return HALF_TURN * torch.eye(SIDE_TERMS, device=device)[0]


class Distribution:
    """p(θ) = p(θ mod π)·sigmoid(odd series in θ), times a free PMF over the offsets.

    Unless `sided`, each candidate's odds are held. A start that could shape them would fit them to its own faults.
    """

    def __init__(self, model: AngleModel, forward: ForwardModel, sided: bool, count: float = 0) -> None:
        bins, self.imagined = forward.turn.bins, IMAGINED * count
        self.model = model.over(bins // 2, half_turn=True)
        self.offsets = 1 if forward.offsets is None else len(forward.offsets)
        self.waves, self.sided = _side_waves(forward.turn.grid[: bins // 2]), sided
        own, others = len(self.model.initial()), SIDE_TERMS + self.offsets
        self.scales = self.waves.new_tensor([SCALE] * own + [DEVIATION] * others)
        self.given = None
        if sided and not learns(model):
            whole = model.over(bins)
            self.given = whole.log_pmf(whole.initial()).view(2, -1).log_softmax(0)

    def parameters(self, candidates: Candidates) -> Tensor:
        """(S, P). Offsets start out equally likely."""
        own = self.model.initial(rebin_pmf(candidates.pmf, self.model.bins))
        return torch.cat([own, candidates.sides, own.new_zeros(len(own), self.offsets)], dim=1)

    def candidates(self, spectra: Tensor, parameters: Tensor) -> Candidates:
        own, sides, _ = self._split(parameters)
        return Candidates(spectra, self.model.log_pmf(own).exp(), sides)

    def log_pmf(self, parameters: Tensor) -> Tensor:
        """(S, P) → (S, J), over the whole turn's bins and, within each, over the offsets."""
        own, sides, offsets = self._split(parameters)
        views = self.model.log_pmf(own)[:, None] + (
            _log_sides(sides @ self.waves) if self.given is None else self.given
        )
        if self.offsets == 1:
            return views.flatten(1)
        return (views.flatten(1)[..., None] + offsets.log_softmax(1)[:, None]).flatten(1)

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
        own, sides, offsets = parameters.tensor_split([-SIDE_TERMS - self.offsets, -self.offsets], dim=1)
        return [own, sides if self.sided else sides.detach(), offsets]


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
