"""A rotational symmetry of the object."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit_likelihood import schedule
from tomokit_likelihood.marching import coarse_model
from tomokit_likelihood.models.candidates import Candidates
from tomokit_likelihood.models.marginal import Marginal
from tomokit_likelihood.models.moments import have_moments
from tomokit_likelihood.models.observations import SURVEYED, Observations
from tomokit_likelihood.models.solution import ROWS, Search, Solution
from tomokit_likelihood.motions.centroids import centred, is_off_axis

# An object of odd order m has the very projections of an unsymmetric one, seen at m times the angles.
EVEN_ORDERS = (12, 10, 8, 6, 4, 2)

# Shares of the data's spread: as good as nothing, too little for a moment to vary by, and the most that noise may hide.
NEGLIGIBLE, STEADY, HIDDEN = 1e-5, 1e-3, 0.02
NOISE_SLACK = 1.08
FEWEST_ROWS = 2500


def with_symmetry(solution: Solution, given: int | None, search: Search | None) -> Solution:
    """With the `given` order, or the highest that the projections allow and that predicts as well as none does."""
    if given == 1 or solution.problem.representation.symmetric(2) is None:
        return solution
    data = solution.data
    off_axis = data.seen == data.width and is_off_axis(solution.posterior.data, solution.posterior.angles)
    if given is not None:
        return _imposed(solution, centred(data) if off_axis else data, given, search)
    for order in _plausible_orders(_sample(data, off_axis)) if have_moments(data) else _orders_of_the_image(solution):
        symmetric = _imposed(solution, centred(data) if off_axis else data, order, search)
        # At full resolution, where a small feature that breaks the symmetry would show.
        if not solution.refitted(replace(symmetric.data, problem=data.problem)).is_preferred_to(symmetric, math.inf):
            return symmetric
    return solution


def _imposed(solution: Solution, data: Observations, order: int, search: Search | None) -> Solution:
    """An unsymmetric image may have fitted the rows at any multiple of their angles that divides the order."""
    data, angles = replace(data, problem=replace(data.problem, symmetry=order)), solution.posterior.angles
    found = solution.refitted(data) if search is None else replace(search(data), calibrations=solution.calibrations)
    divisors = [k for k in range(1, order + 1) if order % k == 0 and search is not None]
    unfolded = [Candidates.of(solution.refitted(data, angles / k).candidates.spectra) for k in divisors]
    marginal = Marginal(data.first(ROWS), coarse_model(data, schedule.CALIBRATION), solution.angle_model)
    fitted, costs = marginal.fit(Candidates.joined([found.candidates, *unfolded]), schedule.CALIBRATION.evaluations)
    return replace(found, candidates=fitted[costs.argmin()[None]])


def _sample(data: Observations, off_axis: bool) -> Observations:
    """Rows enough to see a hidden asymmetry several times over, centred if need be."""
    needed = data.problem.layers[0].numel() / 2 * (3 * data.problem.sigma**2 / (HIDDEN * data.spread)) ** 2
    sample = data.first(min(SURVEYED, max(FEWEST_ROWS, math.ceil(needed))))
    return centred(sample.alone()) if off_axis else sample


def _plausible_orders(data: Observations) -> list[int]:
    """With an even order, every projection is its own mirror image, and its moments below that order never vary."""
    instrument, sigma = data.problem.instrument, data.problem.sigma
    rows = instrument.whiten(instrument.stabilise(data.layers(slice(SURVEYED))))
    positions = torch.linspace(-1, 1, data.width, device=rows.device)
    odd, slack = (rows - rows.flip(-1))[..., : data.width // 2] / math.sqrt(2), NEGLIGIBLE * data.spread
    if "across" in data.motions:  # Each row is still off centre by the noise of its centroid.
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
