"""Angles for a few clear frames that no rigid image explains, such as those of a living, diffracting cell."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit import Finding
from tomokit_likelihood import schedule
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.distribution import learns
from tomokit_likelihood.model.misfit import Misfit
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.refining.likeness import Likeness, whitened_modes
from tomokit_likelihood.refining.refinement import Refined
from tomokit_likelihood.searching.starts import from_angles

LOOSE = 0.03  # The share of the views' spread that a coarse fit must leave, beyond noise, for this to be tried.
MOST_FRAMES = 600  # The tour's cost grows as the cube of this.
COARSE_MODES = range(1, 6)  # Diffraction and drift spoil these least.
FINE_MODES = range(6, 24)
TOUR_LAYERS = 8

NOT_RIGID = Finding(
    "doubtful",
    "No rigid object explains the frames, so the angles come from how each frame differs from the next. "
    "Expect errors of several degrees.",
    "Diffraction, a tilted axis or a changing object does this. A range of --rows may fit better.",
)


def loose(misfit: Misfit) -> bool:
    """Whether the coarse image misses the frames by far more than their noise."""
    return (misfit.typical - 2 * misfit.data.problem.sigma**2) * misfit.freedom > LOOSE * misfit.data.spread


def likelier_chain(misfit: Misfit, layers: Tensor) -> Tensor | None:
    """(rows,): angles from all of a stack's `layers`, or None where those of `misfit` are the better ones."""
    data, problem = misfit.data, misfit.data.problem
    suits = layers.shape[1] > 1 and len(data) <= MOST_FRAMES and data.width >= FINE_MODES.stop
    if not (suits and loose(misfit) and learns(problem.angle_model)):
        return None
    frames = replace(data, problem=replace(problem, layers=layers))
    angles, fine = chained_angles(frames), Likeness(frames, FINE_MODES)
    return angles if fine.cost(angles) < fine.cost(misfit.poses.angles[0]) else None


def held_at(angles: Tensor, misfit: Misfit) -> Refined:
    """The image from these `angles`, which it is not allowed to move."""
    data = misfit.data
    band = Band(data, math.inf, schedule.grid_bins(data.diameter / 2), misfit.typical)
    return Refined.certain(data, from_angles(data, band, angles[None]), angles)


def chained_angles(data: Observations) -> Tensor:
    """(rows,): the frames in a chain, each as far from the last as it looks, over the likeliest part of a turn."""
    features = whitened_modes(data)[:, :TOUR_LAYERS, : FINE_MODES.stop].flatten(1)
    distances = torch.cdist(features, features)
    if data.problem.ordered:
        chain, turns = data.order.argsort(), schedule.TURNS
    else:
        chain = torch.as_tensor(tour(distances.cpu().double().numpy()), device=features.device)
        chain = chain.roll(-1 - int(distances[chain, chain.roll(-1)].argmax()))  # A part of a turn ends at its gap.
        turns = tuple(turn for turn in schedule.TURNS if turn <= 1)
    steps = distances[chain, chain.roll(1)]
    steps[0] = steps.median()
    progress, coarse = (steps.cumsum(0) / steps.sum())[chain.argsort()], Likeness(data, COARSE_MODES)
    return min((coarse.fit(2 * math.pi * turn * progress) for turn in turns), key=lambda one: float(coarse.cost(one)))


def tour(distances: NDArray[np.float64]) -> NDArray[np.intp]:
    """A short round trip through all points: always to the nearest, and then uncrossed."""
    visits, unvisited = [0], np.arange(len(distances)) > 0
    while unvisited.any():
        visits.append(int(np.where(unvisited, distances[visits[-1]], np.inf).argmin()))
        unvisited[visits[-1]] = False
    order = np.array(visits)
    while True:
        between = distances[np.ix_(order, order)]
        legs = np.roll(between, -1, 1).diagonal()
        savings = np.triu(legs[:, None] + legs - between - np.roll(between, (-1, -1), (0, 1)), 2)
        first, last = divmod(int(savings.argmax()), len(order))
        if savings[first, last] <= 1e-6 * legs.mean():
            return order
        order[first + 1 : last + 1] = order[last:first:-1].copy()
