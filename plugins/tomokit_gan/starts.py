"""Where training begins."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit import Estimate, Operator, Problem
from tomokit.numerics import conjugate_gradients
from tomokit_gan.features import hartley_matrix
from tomokit_gan.readout import band_of

GAUSSIAN_SPREAD = 0.02
CONSTANT = 0.01
RADIAL_CYCLES, RADIAL_BINS = 7, 48
PERTURBATION = 0.1  # Of the round image's norm.
FITTING_STEPS = 30
FITTED_PROJECTIONS = 2000


def random_starts(problem: Problem, projections: Tensor, kind: str, count: int) -> Tensor:
    """(count, N) coefficients, by the option `initialisation`."""
    basis = problem.representation
    if kind == "gaussian":
        return GAUSSIAN_SPREAD * torch.randn(count, len(basis), generator=problem.generator, device=problem.device)
    if kind == "constant":
        spectrum = projections.new_zeros(count, len(basis))
        return basis.from_spectral(spectrum.index_fill_(1, basis.frequencies.argmin()[None], CONSTANT))
    band = band_of(problem, RADIAL_CYCLES)
    left, right = problem.instrument.sampling.unseen
    hartley = pad(hartley_matrix(basis.size - left - right, RADIAL_CYCLES, problem.device), (0, 0, left, right))
    mean = (projections.mean(0) @ hartley).expand(1, RADIAL_BINS, -1)
    round_image = _least_squares(band.templates(RADIAL_BINS, hartley, problem), mean)
    noise = torch.randn(count, len(band.cycles), generator=problem.generator, device=problem.device)
    noise /= band.cycles.clamp_min(1)
    return band.coefficients(
        round_image + noise * (PERTURBATION * round_image.norm() / noise.norm(dim=1, keepdim=True))
    )


def given_start(problem: Problem, projections: Tensor, start: Estimate, cycles: float) -> Tensor | None:
    """(1, N): the start's image, or else the one, up to `cycles`, that its angles give `projections`."""
    if start.image is not None:
        return problem.representation.analyze(start.image)[None]
    if start.angles is None:
        return None
    sample = slice(None, None, 1 + len(projections) // FITTED_PROJECTIONS)
    known, seen = torch.zeros_like(projections[sample]), problem.instrument.seen(projections.shape[1])
    known[:, seen] = start.angles[sample].isfinite()[:, None]
    band, project = band_of(problem, cycles), problem.project(start.angles[sample].nan_to_num())
    operator = Operator(
        lambda spectrum: project(band.coefficients(spectrum)) * known,
        lambda views: band.spectrum(project.T(views * known)),
    )
    return band.coefficients(_least_squares(operator, projections[None, sample]))


def _least_squares(operator: Operator, views: Tensor) -> Tensor:
    target = operator.T(views)
    return conjugate_gradients(lambda x: operator.T(operator(x)) + x, target, torch.zeros_like(target), FITTING_STEPS)
