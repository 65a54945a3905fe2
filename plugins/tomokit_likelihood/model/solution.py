"""An answer, coarse or refined, as it passes from the search through the effects to the refinement."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from torch import Tensor

from tomokit import AngleModel, Finding, Problem, State
from tomokit.numerics import histogram
from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.observations import SURVEYED, Observations
from tomokit_likelihood.model.residuals import Residuals
from tomokit_likelihood.schedule import Stage, grid_bins

STEPS_PER_ERROR = 0.6  # Of the grid, within one standard deviation of an angle. The likelihood then ripples by 0.2%.
FINEST_SAMPLES = 6


@dataclass(frozen=True)
class Solution:
    """A coarse image that explains the rows in use, through the instrument of their problem."""

    data: Observations

    candidates: Candidates
    """The answer and, after a given start, that start as it was."""

    angle_model: AngleModel

    rivals: Tensor
    """(S, L): the angles that other starts arrived at. There are none after a given start."""

    shifting: bool = False
    """Whether each row has a shift of its own to be fitted."""

    held: Tensor | None = None
    """(rows,): angles that the image may not move."""

    findings: tuple[Finding, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.data.problem

    @cached_property
    def residuals(self) -> Residuals:
        """Of as many rows as any statistic needs."""
        return Residuals.of(self.data.first(SURVEYED), self.candidates[:1], self.angle_model)

    def all_residuals(self) -> Residuals:
        if len(self.data) <= SURVEYED:
            return self.residuals
        return Residuals.of(self.data, self.candidates[:1], self.angle_model)

    def fair_model(self, stage: Stage) -> ForwardModel:
        """For comparing answers: its grid of angles is so fine, or its noise so large, that the steps do not show.

        Otherwise an answer with twice the templates would win merely by filling the gaps between the steps.
        """
        data, cycles = self.data, min(stage.cycles, self.data.diameter / 2)
        variance, reach = data.annealed(stage.temperature), STEPS_PER_ERROR * 2 * math.pi * self.residuals.speed
        enough = 8 * math.ceil(reach / math.sqrt(variance) / 8)
        bins = min(max(enough, grid_bins(cycles)), grid_bins(cycles, FINEST_SAMPLES))
        return ForwardModel(data, stage.cycles, bins, max(variance, (reach / bins) ** 2))

    def state(self) -> State:
        """All that a search leaves, the generator's state included."""
        centring = {} if self.data.centring is None else {"centring": self.data.centring}
        generator = {"generator": self.problem.generator.get_state()}
        return {"order": self.data.order, "rivals": self.rivals, **vars(self.candidates), **centring, **generator}

    @classmethod
    def restored(cls, problem: Problem, angle_model: AngleModel, state: State) -> Self:
        if "generator" in state:
            problem.generator.set_state(state["generator"])
        state = {name: value.to(problem.device) for name, value in state.items()}
        data = Observations(problem, state["order"], state.get("centring"))
        return cls(data, Candidates(state["spectra"], state["pmf"], state["sides"]), angle_model, state["rivals"])


@dataclass(frozen=True)
class Refined:
    """The image at full resolution, and the poses of the rows that `data` has in use."""

    data: Observations
    candidates: Candidates
    poses: Poses

    counts: Tensor
    """(any bins,): the rows' posterior weights over the whole turn, as so many independent, certain angles."""

    @classmethod
    def certain(cls, data: Observations, candidates: Candidates, angles: Tensor) -> Self:
        return cls(data, candidates, Poses(angles[None]), histogram(angles, 720))

    @property
    def centred(self) -> Observations:
        """The rows with their shifts undone."""
        return self.data.moved(None if self.poses.shifts is None else self.poses.shifts[0])
