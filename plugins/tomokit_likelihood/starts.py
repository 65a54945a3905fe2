"""First guesses at the image: at random, from a graph of the views, from their order in time, or as given."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import Estimate, InputError, Solver
from tomokit.numerics import histogram, rebin_pmf
from tomokit_likelihood.engine.search import reverse_sectors
from tomokit_likelihood.models.candidates import Candidates
from tomokit_likelihood.models.images import from_angles
from tomokit_likelihood.models.moments import consistent_angles, have_moments
from tomokit_likelihood.models.observations import SURVEYED, Observations
from tomokit_likelihood.models.templates import Templates

ASYMMETRY = 0.2  # The random part's size, against the prior's: small, so that the data choose how it grows.
GRAPH_SOLVER = "glt"
GRAPH_ROWS = 1000
NEIGHBOURS = (4, 7, 12)
TURNS: tuple[float, ...] = (0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0)  # How far frames in sequence may turn in all.


def random_starts(data: Observations, model: Templates, count: int) -> Candidates:
    """The round image that explains the mean projection, plus a little noise."""
    problem, prior = data.problem, model.prior
    noise = torch.randn((count, *prior.centre.shape), generator=problem.generator, device=problem.device)
    return Candidates.of(model.band.spectra(prior.centre + ASYMMETRY * prior.variance.sqrt() * noise))


def hops(data: Observations, model: Templates, angles: Tensor, count: int) -> Candidates:
    """Images from `angles` (rows,) with a random sector of them reversed."""
    return from_angles(data, model, reverse_sectors(angles, count, data.problem.generator, data.symmetry))


def graph_angles(data: Observations, neighbours: int) -> Tensor | None:
    """(rows,): the order in which a neighbour graph puts the rows, spaced by their moments.

    It needs a graph solver, and views that have moments.
    """
    if not have_moments(data):
        return None
    problem = replace(data.problem, layers=data.layers(), ordered=False, raw=None)
    try:
        angles = problem.registry.get(Solver, GRAPH_SOLVER)(neighbours=neighbours).solve(problem).angles
    except InputError:
        return None
    return None if angles is None or angles.isnan().any() else consistent_angles(data, angles)


def graph_starts(data: Observations, model: Templates) -> list[Candidates]:
    data = data.first(GRAPH_ROWS)
    found = [angles for count in NEIGHBOURS if (angles := graph_angles(data, count)) is not None]
    return [from_angles(data, model, torch.stack(found))] if found else []


def steady_starts(data: Observations, model: Templates) -> list[Candidates]:
    """For rows in time order: the images of steady rotations at several rates."""
    if not data.problem.ordered:
        return []
    turns = torch.tensor(TURNS, device=data.problem.device)
    return [from_angles(data, model, math.tau * turns[:, None] * data.order / len(data.problem.layers))]


def given_start(data: Observations, model: Templates, start: Estimate) -> Candidates:
    if start.angles is not None and (start.image is None or model.whitening.layers > 1):
        given = from_angles(data.first(SURVEYED), model, start.angles[None, data.order[:SURVEYED]])
    else:
        assert start.image is not None
        basis, spectra = data.problem.representation, torch.zeros_like(data.prior)[None]
        spectra[0, 0] = basis.to_spectral(basis.analyze(start.image))
        given = Candidates.of(spectra)
    pmf = start.pmf if start.angles is None else histogram(start.angles, model.turn.bins) + 0.1
    pmf = given.pmf[0] if pmf is None else pmf / pmf.sum()
    return replace(given, pmf=rebin_pmf(pmf, model.turn.bins // 2, fold=True)[None])
