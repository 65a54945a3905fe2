"""First guesses at the image."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import InputError, Solver
from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.least_squares import solve
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.searching.moments import consistent_angles, have_moments

ASYMMETRY = 0.2  # The random part's size, against the prior's: small, so that the data choose how it grows.
GRAPH_SOLVER = "glt"
GRAPH_ROWS = 1000
NEIGHBOURS = (4, 7, 12)


def random_starts(data: Observations, model: ForwardModel, count: int) -> Candidates:
    """The round image that explains the mean projection, plus a little noise."""
    noise = torch.randn(
        (count, *model.prior.centre.shape), generator=data.problem.generator, device=data.problem.device
    )
    return Candidates.of(model.band.spectra(model.prior.centre + ASYMMETRY * model.prior.variance.sqrt() * noise))


def from_angles(data: Observations, model: ForwardModel, angles: Tensor) -> Candidates:
    """The images that explain the rows in use at each of the sets of `angles` (S, rows)."""
    rows = model.whitening(data.layers())
    sums, counts = (torch.stack(part) for part in zip(*(model.turn.gather(rows, each) for each in angles), strict=True))
    return Candidates.of(model.band.spectra(solve(model, sums, counts)))


def hops(data: Observations, model: ForwardModel, angles: Tensor, count: int) -> Candidates:
    """Images from `angles` (rows,) with a random sector of them reversed."""
    return from_angles(data, model, reverse_sectors(angles, count, data.problem.generator, data.symmetry))


def reverse_sectors(angles: Tensor, count: int, generator: torch.Generator, symmetry: int = 1) -> Tensor:
    """(count, rows): `angles` with a random sector of them reversed, and in every other set sent opposite too.

    A local optimum is mostly right, but runs through some of the views backwards.
    """
    period = 2 * math.pi / math.lcm(2, symmetry)
    first, width = period * torch.rand((2, count, 1), generator=generator, device=angles.device)
    width = 0.15 * period + 0.7 * width
    within, opposite = (angles - first) % period, math.pi * (torch.arange(count, device=angles.device)[:, None] % 2)
    return torch.where(within < width, angles + width - 2 * within + opposite, angles)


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


def graph_starts(data: Observations, model: ForwardModel) -> Candidates | None:
    data = data.first(GRAPH_ROWS)
    found = [angles for count in NEIGHBOURS if (angles := graph_angles(data, count)) is not None]
    return from_angles(data, model, torch.stack(found)) if found else None


def steady_starts(data: Observations, model: ForwardModel, turns: Tensor) -> Candidates:
    """Images for rows in time order that turn at a steady rate, by each of so many `turns` in all."""
    return from_angles(data, model, 2 * math.pi * turns[:, None] * data.order / len(data.problem.layers))
