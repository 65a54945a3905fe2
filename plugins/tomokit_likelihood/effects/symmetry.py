"""A rotational symmetry of the object."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit_likelihood import schedule
from tomokit_likelihood.effects.effect import ROWS, Effect, best_of, settled
from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.centring import centred, is_off_axis
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.observations import SURVEYED, Observations
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.searching.first_solution import refitted
from tomokit_likelihood.searching.moments import have_moments
from tomokit_likelihood.searching.starts import from_angles

# An object of odd order m has the very projections of an unsymmetric one, seen at m times the angles.
EVEN_ORDERS = (12, 10, 8, 6, 4, 2)

# Shares of the data's spread: as good as nothing, too little for a moment to vary by, and the most that noise may hide.
NEGLIGIBLE, STEADY, HIDDEN = 1e-5, 1e-3, 0.02
NOISE_SLACK = 1.08
TIE, SIGNIFICANT = 10.0, 3.0  # Held-out rows must prefer the unsymmetric image by these nats and standard errors.


class Symmetry(Effect):
    """Orders that the projections themselves allow are tried, the highest first, and judged on held-out rows."""

    def applies(self) -> bool:
        return self.problem.symmetry != 1 and self.problem.representation.symmetric(2) is not None

    def examine(self, solution: Solution) -> Solution:
        if solution.data.symmetry > 1 or (solution.held is not None and self.problem.symmetry is None):
            return solution
        data, angles = solution.data, solution.residuals.poses.angles
        off_axis = data.seen == data.width and is_off_axis(data.first(SURVEYED), angles[0])
        if self.problem.symmetry is not None:
            return self._imposed(solution, centred(data) if off_axis else data, self.problem.symmetry)
        orders = _plausible_orders(_sample(data, off_axis)) if have_moments(data) else _orders_of_the_image(solution)
        data = centred(data) if off_axis and orders else data
        for order in orders:
            symmetric, plain = self._imposed(solution, data, order), refitted(solution, data, angles)
            model = plain.fair_model(schedule.SYMMETRY)
            losses = _costs(symmetric, model) - _costs(plain, model)
            if losses.sum() < TIE + SIGNIFICANT * losses.std() * math.sqrt(len(losses)):
                return symmetric
        return solution

    def _imposed(self, solution: Solution, data: Observations, order: int) -> Solution:
        """An unsymmetric image may have fitted the rows at any multiple of their angles that divides the order."""
        data, angles = replace(data, problem=replace(data.problem, symmetry=order)), solution.residuals.poses.angles
        if self.search is None:
            return settled(refitted(solution, data, angles))
        found = self.search(data)
        unfolded = [refitted(solution, data, angles / k).candidates for k in range(1, order + 1) if order % k == 0]
        unfolded = [Candidates.of(each.spectra) for each in unfolded]
        return replace(found, candidates=best_of(found, found.candidates, *unfolded)[0])


def _sample(data: Observations, off_axis: bool) -> Observations:
    """Rows enough to see a hidden asymmetry several times over, centred if need be."""
    needed = data.problem.layers[0].numel() / 2 * (3 * data.problem.sigma**2 / (HIDDEN * data.spread)) ** 2
    sample = data.first(min(SURVEYED, max(ROWS // 2, math.ceil(needed))))
    return centred(sample.alone()) if off_axis else sample


def _plausible_orders(data: Observations) -> list[int]:
    """With an even order, every projection is its own mirror image, and its moments below that order never vary."""
    instrument, sigma = data.problem.instrument, data.problem.sigma
    rows = instrument.whiten(instrument.stabilise(data.layers(slice(SURVEYED))))
    positions = torch.linspace(-1, 1, data.width, device=rows.device)
    odd, slack = (rows - rows.flip(-1))[..., : data.width // 2] / math.sqrt(2), NEGLIGIBLE * data.spread
    if data.centring is not None:  # Each row is still off centre by the noise of its centroid.
        error = sigma * positions.norm() * data.width / 2 / data.mean[0].sum()
        slack += float(error.square() * data.layers(slice(SURVEYED)).diff().square().sum((1, 2)).mean())
    if not _is_noise(odd.flatten(1), data, slack):
        return []
    polynomials = torch.linalg.qr(torch.linalg.vander(positions.double(), N=EVEN_ORDERS[0])).Q.float()
    moments = (rows - rows.mean(0)) @ polynomials
    return [n for n in EVEN_ORDERS if n == 2 or _is_noise(moments[..., 2:n:2].flatten(1), data, STEADY * data.spread)]


def _is_noise(rows: Tensor, data: Observations, slack: float) -> bool:
    """Whether no direction in `rows` (count, D) holds more than noise, and there are rows enough to tell."""
    noise, root = data.problem.sigma**2, math.sqrt(rows.shape[1] / len(rows))
    largest = float(torch.linalg.eigvalsh(rows.T @ rows)[-1]) / len(rows)
    edge = noise * (1 + max(root, 2 / math.sqrt(len(rows)))) ** 2  # Marchenko and Pastur's.
    # A signal below noise·root does not rise above that edge.
    return largest < NOISE_SLACK * edge + slack and max(noise * root, slack) < HIDDEN * data.spread


def _orders_of_the_image(solution: Solution) -> list[int]:
    """For rays that are not parallel, or that miss part of the object."""
    basis, energies = solution.problem.representation, solution.candidates.spectra[0].square().sum(0)

    def breaking(order: int) -> float:
        symmetric = basis.symmetric(order)
        assert symmetric is not None
        return float(energies[~symmetric].sum())

    return [order for order in EVEN_ORDERS if breaking(order) < HIDDEN * breaking(len(basis))]


def _costs(solution: Solution, like: ForwardModel) -> Tensor:
    """Of held-out rows at full resolution, where a small feature that breaks the symmetry would show."""
    stage = schedule.SYMMETRY
    variance, bins = like.whitening.variance, like.turn.bins
    model = ForwardModel(solution.data, stage.cycles, bins, variance)
    training, held_out = solution.data.first(ROWS).halves()
    # From the angles and not the image, which knows the held-out rows by heart.
    start = from_angles(training, model, solution.residuals.poses.angles[:, : len(training)])
    fitted, _ = Marginal(training, model, solution.angle_model).fit(start, stage.evaluations)
    return Marginal(held_out, model, solution.angle_model).expect(fitted).costs[0]
