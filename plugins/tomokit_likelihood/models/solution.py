"""A coarse answer for sinograms: how it is fitted, and how it predicts rows that it was not fitted to."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from tomokit import AngleModel, Finding, Problem, State
from tomokit.numerics import wrap
from tomokit_likelihood import schedule
from tomokit_likelihood.engine.holdout import capped, prefer
from tomokit_likelihood.models.candidates import Candidates
from tomokit_likelihood.models.images import from_angles, solve
from tomokit_likelihood.models.observations import Departures, Observations
from tomokit_likelihood.models.posterior import Grid, Posterior
from tomokit_likelihood.models.sinogram import LONGEST_STEP, mean_rows, observed_at, shared_values
from tomokit_likelihood.models.spectrum import NOISE_SLACK
from tomokit_likelihood.models.templates import Templates
from tomokit_likelihood.motions import MOTIONS
from tomokit_likelihood.motions.motion import LOGARITHMS

ROWS = 5000  # Enough to decide on any effect that could harm the image.
UNEXPLAINED = 0.01  # The share of the data's spread that a right answer may leave in a row.
STEPS, ITERATIONS = 8, 25
SETTLED = 0.002  # In an instrument's numbers. The spreads and the misfit may change by ten times this share.
LOSS = 0.3  # Nats for each row that a fit may lose, since the band and the prior follow the data.
TRAINING_ROWS, MOST_FOLDS = 400, 8  # With fewer rows, a smaller share of them is held out at a time.


@dataclass(frozen=True)
class Solution:
    """A coarse image that explains the rows in use, with their motions and through the instrument of their problem."""

    data: Observations

    candidates: Candidates
    """The answer and, after a given start, that start as it was."""

    angle_model: AngleModel

    rivals: Tensor
    """(S, L): the angles that other starts arrived at. There are none after a given start."""

    calibrations: tuple[str, ...] = ()
    """Those that are fitted."""

    findings: tuple[Finding, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.data.problem

    @property
    def effects(self) -> tuple[str, ...]:
        return *self.data.motions, *self.calibrations

    @cached_property
    def posterior(self) -> Posterior:
        """Of the first rows. Where the model misses by more than the noise, it is no surer than that."""
        posterior = self.posterior_of(self.data.first(ROWS), self.data.annealed(schedule.CALIBRATION.temperature))
        if posterior.typical < NOISE_SLACK * float(posterior.grid.model.whitening.variance.mean()):
            return posterior
        return self.posterior_of(posterior.data, posterior.typical / NOISE_SLACK)

    def posterior_of(
        self, rows: Observations, variance: float, cycles: float = schedule.CALIBRATION.cycles
    ) -> Posterior:
        model = self._templates(cycles, variance)
        return Posterior.of(rows, Grid(rows, model, self.candidates, self.angle_model))

    @cached_property
    def whole_posterior(self) -> Posterior:
        return self.posterior if len(self.data) <= ROWS else Posterior.of(self.data, self.posterior.grid)

    @property
    def variance(self) -> float:
        """What the posterior takes for the noise's."""
        return float(self.posterior.grid.model.whitening.variance.mean())

    @property
    def model_error(self) -> float:
        """What a typical row misses by beyond its noise, as a share of `variance`."""
        return max(0.0, self.posterior.typical - NOISE_SLACK * self.problem.sigma**2) / self.variance

    @property
    def is_explained(self) -> bool:
        excess = self.posterior.typical - NOISE_SLACK * self.problem.sigma**2
        return excess * self.posterior.freedom < UNEXPLAINED * self.data.spread

    def first_angles(self) -> Tensor:
        """(rows,): for a finer fit to start from. Given angles stand unless a right model plainly knows better."""
        found, given = self.whole_posterior.angles, self.problem.rough_angles
        if given is None:
            return found
        given = given[self.data.order]
        better = self.is_explained and wrap(found - given).abs().nanmedian() > 2 * self.posterior.angle_error
        return found if better else given.where(given.isfinite(), found)

    def fitted(self) -> Self:
        """By expectation-maximisation, with a Gauss-Newton step in the image and the instrument for the second half.

        Steps in which the rows may regroup are quick, but may lose on the way. If they end worse, plain ones are taken.
        """
        level = self.posterior.mean_cost + LOSS
        ends = map(self._iterated, (True, False) if self.problem.rough_angles is None else (False,))
        return next((each for each in ends if each.posterior.mean_cost < level), self)

    def placed(self) -> Self:
        """With the motions of the further rows too, which `fitted` leaves as they were."""
        solution = self
        for _ in range(2 if self.data.motions and len(self.data) > ROWS else 0):
            solution = replace(solution, data=solution.whole_posterior.moved())
        return solution

    def refitted(self, data: Observations, angles: Tensor | None = None) -> Self:
        """For other `data`, with the image that the first rows give at these `angles`, or at their present ones."""
        angles, stage = self.posterior.angles if angles is None else angles, schedule.FINAL_ROUND
        model = Templates(data, stage.cycles, schedule.grid_bins(stage.cycles), data.annealed(stage.temperature))
        spectra = from_angles(data.first(len(angles)), model, angles[None]).spectra
        return replace(self, data=data, candidates=replace(self.candidates[:1], spectra=spectra))

    def is_preferred_to(self, simpler: Self, cycles: float = schedule.CALIBRATION.cycles) -> bool:
        unexplained = self.model_error * self.posterior.freedom / 2
        return prefer(*self.held_out_costs(simpler, cycles), self.posterior.angles, unexplained)

    def beats(self, other: Self) -> bool:
        """Whether it predicts plainly better than another optimum of the same model, be it only in one sector."""
        return prefer(*self.held_out_costs(other))

    def held_out_costs(self, other: Self, cycles: float = schedule.CALIBRATION.cycles) -> tuple[Tensor, Tensor]:
        """In the same modes of the detector and for the same noise, although the two may be on different grids."""
        pair = self, other
        units = [each.problem.instrument.sampling.scale**2 / each.problem.instrument.sampling.step for each in pair]
        variance = min(each.variance / unit for each, unit in zip(pair, units, strict=True))
        cycles *= self.data.seen / self.data.diameter
        ours, theirs = (
            each._held_out_costs(variance * unit, cycles * each.data.diameter / each.data.seen)
            for each, unit in zip(pair, units, strict=True)
        )
        return capped(ours, theirs)

    def state(self) -> State:
        """All that a search leaves, the generator's state included."""
        return {"order": self.data.order, "rivals": self.rivals, **vars(self.candidates)} | {
            "generator": self.problem.generator.get_state()
        }

    @classmethod
    def restored(cls, data: Observations, angle_model: AngleModel, state: State) -> Self:
        data.problem.generator.set_state(state["generator"])
        state = {name: value.to(data.problem.device) for name, value in state.items()}
        candidates = Candidates(state["spectra"], state["pmf"], state["sides"])
        return cls(replace(data, order=state["order"]), candidates, angle_model, state["rivals"])

    def _iterated(self, regrouping: bool) -> Self:
        solution = self
        for _ in range(STEPS):
            before, solution = solution, solution._improved(regrouping)
            pairs = [(new.spread, before.data.motions[name].spread) for name, new in solution.data.motions.items()]
            changes = [abs(math.log(new / old)) for new, old in [(solution.variance, before.variance), *pairs]]
            if max(changes) < 10 * SETTLED and solution.distance(before) < SETTLED:
                break
        return solution

    def _improved(self, regrouping: bool) -> Self:
        posterior, data = self.posterior, self.data
        linear = mean_rows(posterior, self.calibrations, regrouping)
        step = linear.step(ITERATIONS)
        length = min([1.0, *(LONGEST_STEP / (float(each.abs().max()) + 1e-9) for each in step.shared.values())])
        moved = linear.unknowns + step * length
        changed = observed_at(data, replace(moved, own={}))
        motions = {}
        for name, own in posterior.own.items():
            motion, old = MOTIONS[name], data.motions[name]
            least = motion.negligible * motion.unit(self.problem) / 2
            values = own.centre - own.centre.mean() * (name in LOGARITHMS)  # The image has their mean.
            spread, error = motion.spread(own, old.spread)[0], float(own.deviation.median())
            motions[name] = Departures(old.at(data.order, values).values, max(spread, old.spread / 4, least), error)
        if "across" in motions:  # Those shifts count from the axis as it was.
            motions["across"] = replace(motions["across"], values=motions["across"].values - (changed.axis - data.axis))
        spectra = posterior.grid.model.band.spectra(moved.image)
        return replace(self, data=changed.moving(motions), candidates=replace(self.candidates[:1], spectra=spectra))

    def distance(self, other: Self) -> float:
        """The largest difference between the numbers of the two instruments."""
        ours, theirs = (shared_values(each.data, self.calibrations) for each in (self, other))
        gaps = [float((ours[name] - theirs[name]).abs().max()) for name in ours]
        return max([abs(self.data.axis - other.data.axis) / 10, *gaps])

    def _templates(self, cycles: float, variance: float) -> Templates:
        return Templates(self.data, cycles, schedule.grid_bins(min(cycles, self.data.diameter / 2), 3), variance)

    def _held_out_costs(self, variance: float, cycles: float) -> Tensor:
        """(first rows,): under images that are made anew from the other folds, since ours knows every row."""
        data = self.data.first(ROWS)
        folds = data.parts(math.ceil(len(data) / min(MOST_FOLDS, max(2, math.ceil(2 * TRAINING_ROWS / len(data))))))
        model = self._templates(cycles, variance)
        grid = Grid(data, model, self.candidates, self.angle_model)
        sums, counts = map(torch.stack, zip(*(Posterior.of(fold, grid).statistics() for fold in folds), strict=True))
        images = solve(model, sums.sum(0) - sums, counts.sum(0) - counts, steps=3 * ITERATIONS, about=grid.coordinates)
        costs = [
            Posterior.of(
                fold, Grid(fold, model, replace(self.candidates[:1], spectra=spectra[None]), self.angle_model)
            ).costs
            for fold, spectra in zip(folds, model.band.spectra(images), strict=True)
        ]
        return torch.cat(costs)


Search = Callable[[Observations], Solution]
