"""A rotational symmetry of the object."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit_likelihood import schedule
from tomokit_likelihood.effects.effect import Effect, held_out_costs, settled
from tomokit_likelihood.model.centring import about_the_centroid
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.observations import SURVEYED, Observations
from tomokit_likelihood.model.solution import Solution

# An object of odd order m has the very projections of an unsymmetric one, seen at m times the angles.
EVEN_ORDERS = (12, 10, 8, 6, 4, 2)

# Shares of the data's spread: as good as nothing, the most that noise may hide, and what a fan may bring.
NEGLIGIBLE, HIDDEN, SKEWED = 1e-5, 0.02, 0.1
NOISE_SLACK = 1.08
TIE = 10.0  # Nats. Held-out rows that prefer the unsymmetric image by less do not tell the two apart.


class Symmetry(Effect):
    """Orders that the projections themselves allow are tried, the highest first, and judged on held-out rows."""

    def applies(self) -> bool:
        return self.problem.symmetry != 1 and self.problem.representation.symmetric(2) is not None

    def examine(self, solution: Solution) -> Solution:
        if solution.held is not None:
            return solution
        data = about_the_centroid(solution.data, solution.all_residuals().poses.angles[0])
        if self.problem.symmetry is not None:
            return self._imposed(solution, data, self.problem.symmetry)
        for order in _plausible_orders(data):
            symmetric = self._imposed(solution, data, order)
            if _cost(symmetric) < _cost(solution) + TIE:
                return symmetric
        return solution

    def _imposed(self, solution: Solution, data: Observations, order: int) -> Solution:
        data = replace(data, problem=replace(data.problem, symmetry=order))
        return settled(replace(solution, data=data)) if self.search is None else self.search(data)


def _plausible_orders(data: Observations) -> list[int]:
    """With an even order, every projection is its own mirror image, and its moments below that order never vary."""
    problem, instrument = data.problem, data.problem.instrument
    if data.seen < data.width:
        return []
    rows = instrument.whiten(instrument.stabilise(data.layers(slice(SURVEYED))))
    odd = (rows - rows.flip(-1))[..., : data.width // 2] / math.sqrt(2)
    if not _is_noise(odd.flatten(1), data, NEGLIGIBLE if problem.mirrored else SKEWED):
        return []
    positions = torch.linspace(-1, 1, data.width, device=problem.device).double()
    polynomials = torch.linalg.qr(torch.linalg.vander(positions, N=EVEN_ORDERS[0])).Q.float()
    moments = (rows - rows.mean(0)) @ polynomials
    return [order for order in EVEN_ORDERS if _is_noise(moments[..., :order].flatten(1), data, HIDDEN)]


def _is_noise(rows: Tensor, data: Observations, tolerance: float) -> bool:
    """Whether no direction in `rows` (count, D) holds more than noise, and there are rows enough to tell."""
    noise, root = data.problem.sigma**2, math.sqrt(rows.shape[1] / len(rows))
    largest = float(torch.linalg.eigvalsh(rows.T @ rows)[-1]) / len(rows)
    edge = noise * (1 + root) ** 2  # Marchenko and Pastur's. A signal below noise·root does not rise above it.
    return largest < NOISE_SLACK * edge + tolerance * data.spread and noise * root < HIDDEN * data.spread


def _cost(solution: Solution) -> float:
    """At full resolution, where a small feature that breaks the symmetry would show."""
    data, stage = solution.data, schedule.CALIBRATION
    model = ForwardModel(data, math.inf, schedule.grid_bins(data.diameter / 2), data.annealed(stage.temperature))
    return float(held_out_costs(solution, model, solution.candidates[:1])[1].sum())
