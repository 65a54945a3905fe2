"""First guesses at the image."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import InputError, Solver
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.models import Models
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.searching.moments import consistent_angles

ASYMMETRY = 0.2  # The random part's size, against the prior's: small, so that the data choose how it grows.
GRAPH_SOLVER = "glt"
GRAPH_ROWS = 1000
NEIGHBOURS = (4, 7, 12)


def random_starts(data: Observations, band: Band, count: int) -> Models:
    """The round image that explains the mean projection, plus a little noise."""
    noise = torch.randn((count, *band.prior.shape), generator=data.problem.generator, device=band.prior.device)
    return Models.of(band.spectra(band.centre + ASYMMETRY * band.prior.sqrt() * noise))


def from_angles(data: Observations, band: Band, angles: Tensor) -> Models:
    """The images that explain the rows in use at each of the sets of `angles` (S, rows)."""
    rows = band.whiten(data.layers())
    sums, counts = (torch.stack(part) for part in zip(*(band.gather(rows, each) for each in angles), strict=True))
    return Models.of(band.spectra(band.solve(sums, counts)))


def hops(data: Observations, band: Band, angles: Tensor, count: int) -> Models:
    """Images from `angles` (rows,) with a random sector of them reversed, and every other one sent opposite too.

    A wrong basin is mostly right, but runs through some of the views backwards.
    """
    first, width = math.pi * torch.rand((2, count, 1), generator=data.problem.generator, device=angles.device)
    width = 0.15 * math.pi + 0.7 * width
    within, opposite = (angles - first) % math.pi, math.pi * (torch.arange(count, device=angles.device)[:, None] % 2)
    return from_angles(data, band, torch.where(within < width, angles + width - 2 * within + opposite, angles))


def graph_angles(data: Observations, neighbours: int) -> Tensor | None:
    """(rows,): the order in which a neighbour graph puts the rows, spaced by their moments. It needs a graph solver."""
    problem = replace(data.problem, layers=data.layers(), ordered=False)
    try:
        angles = problem.registry.get(Solver, GRAPH_SOLVER)(neighbours=neighbours).solve(problem).angles
    except InputError:
        return None
    return None if angles is None or angles.isnan().any() else consistent_angles(data, angles)


def graph_starts(data: Observations, band: Band) -> Models | None:
    data = data.first(GRAPH_ROWS)
    found = [angles for count in NEIGHBOURS if (angles := graph_angles(data, count)) is not None]
    return from_angles(data, band, torch.stack(found)) if found else None


def steady_starts(data: Observations, band: Band, turns: Tensor) -> Models:
    """Images for rows in time order that turn at a steady rate, by each of so many `turns` in all."""
    return from_angles(data, band, 2 * math.pi * turns[:, None] * data.order / len(data.problem.layers))
