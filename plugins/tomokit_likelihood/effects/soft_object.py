"""Angles for a few clear frames that no rigid image explains, such as those of a living, diffracting cell."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import Estimate, Finding
from tomokit_likelihood import schedule
from tomokit_likelihood.effects.effect import Effect
from tomokit_likelihood.model.distribution import learns
from tomokit_likelihood.model.gaussian_process import GaussianProcess, whitened_modes
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.residuals import Residuals
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.searching.first_solution import started
from tomokit_likelihood.searching.tour import open_tour

UNEXPLAINED = 0.03  # The share of the views' spread that a coarse fit must leave, beyond noise, for this to be tried.
MOST_FRAMES = 600  # The tour's cost grows as the cube of this.
COARSE_MODES = range(1, 6)  # Diffraction and drift spoil these least.
FINE_MODES = range(6, 24)
TOUR_LAYERS = 8
GRID = math.radians(5)

NOT_RIGID = Finding(
    "doubtful",
    "No rigid object explains the frames, so the angles come from how each frame differs from the next. "
    "Expect errors of several degrees.",
    "Diffraction, a tilted axis or a changing object does this. A range of --rows may fit better.",
)


class SoftObject(Effect):
    """Frames are put in a chain by their likeness. If no image explains them even so, those angles are held."""

    repeats, tried = True, False

    def applies(self) -> bool:
        count, layers, width = self.problem.layers.shape
        suits = layers > 1 and count <= MOST_FRAMES and width >= FINE_MODES.stop
        return suits and self.search is not None and learns(self.problem.angle_model)

    def examine(self, solution: Solution) -> Solution:
        if not _unexplained(solution.residuals):
            return solution if solution.held is None else replace(solution, held=None, findings=())
        if self.tried:
            return solution
        self.tried = True
        data = solution.data
        frames = replace(data, problem=self.problem.through(data.problem.instrument))
        angles, fine = chained_angles(frames), GaussianProcess(frames, FINE_MODES)
        # On one grid, so that the course of the angles decides, and not how closely each was fitted to its frame.
        ours, theirs = (
            fine.cost((each / GRID).round() * GRID) for each in (angles, solution.residuals.poses.angles[0])
        )
        if ours >= theirs:
            return solution
        chained = started(data, Estimate(angles=data.scatter(angles)), solution.angle_model, self.options.effort)
        return replace(chained, held=angles, findings=(NOT_RIGID,)) if _unexplained(chained.residuals) else chained


def _unexplained(residuals: Residuals) -> bool:
    """Whether the coarse image misses the frames by far more than their noise."""
    data = residuals.data
    return (residuals.typical - 2 * data.problem.sigma**2) * residuals.freedom > UNEXPLAINED * data.spread


def chained_angles(data: Observations) -> Tensor:
    """(rows,): the frames in a chain, each as far from the last as it looks, over the likeliest part of a turn."""
    features = whitened_modes(data)[:, :TOUR_LAYERS, : FINE_MODES.stop].flatten(1)
    distances = torch.cdist(features, features)
    if data.problem.ordered:
        chain, turns = data.order.argsort(), schedule.TURNS
    else:
        chain, turns = open_tour(distances), tuple(turn for turn in schedule.TURNS if turn <= 1)
    steps = distances[chain, chain.roll(1)]
    steps[0] = steps.median()
    progress, coarse = (steps.cumsum(0) / steps.sum())[chain.argsort()], GaussianProcess(data, COARSE_MODES)
    return min((coarse.fit(2 * math.pi * turn * progress) for turn in turns), key=lambda one: float(coarse.cost(one)))
