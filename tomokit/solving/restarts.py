"""Solving, once or from several seeds."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomokit.interfaces import Estimate, Monitor, Problem
from tomokit.numerics import shift
from tomokit.settings import Settings
from tomokit.solving.completing import solve_once
from tomokit.solving.instruments import restored
from tomokit.solving.journal import Journal
from tomokit.solving.posing import assemble
from tomokit.workers import Workers

COMPARED_PROJECTIONS = 4000
"""Restarts that found different images differ in far fewer."""


def solve(
    problem: Problem,
    settings: Settings,
    start: Estimate | None = None,
    monitor: Monitor | None = None,
    workers: Workers | None = None,
) -> Estimate:
    """The best of the solver's restarts, complete with image, angles and PMF."""
    journal = monitor if isinstance(monitor, Journal) else Journal(monitor)
    seeds = restart_seeds(settings.run.seed, settings.run.restarts)
    remaining = seeds[len(journal.estimates) :]
    if workers is None or workers.in_process or len(seeds) == 1:
        for seed in remaining:
            problem.generator.manual_seed(seed)
            with journal.saving_on_interrupt():
                journal.keep(solve_once(problem, settings, start, journal))
    else:
        for estimate in workers.map(_Restart.of(problem, settings, start), remaining):
            journal.keep(estimate)
            journal.progress(len(journal.estimates) / len(seeds), "restarts")
    estimates = [_moved(estimate, problem.device) for estimate in journal.estimates]
    for place, record in journal.instruments.items():
        like = (problem.raw if record["raw"] and problem.raw else problem).instrument
        estimates[place] = replace(estimates[place], instrument=restored(record, like, settings))
    return _best(problem, estimates)


def restart_seeds(seed: int, count: int) -> list[int]:
    """The user's seed, then others that share nothing with it or with those of a neighbouring seed."""
    return [seed, *np.random.SeedSequence(seed).generate_state(count - 1).tolist()]


@dataclass(frozen=True)
class _Restart:
    """A problem as it travels to a worker, which builds the parts on its own device."""

    settings: Settings
    values: dict[str, Any]
    start: Estimate | None

    @classmethod
    def of(cls, problem: Problem, settings: Settings, start: Estimate | None) -> "_Restart":
        known = "angles", "rough_angles", "angle_spread", "ordered", "symmetry", "classes", "fixed"
        values = _portable(problem, *known) | {"raw": problem.raw and _portable(problem.raw)}
        return cls(settings, values, start and _moved(start, "cpu"))

    def __call__(self, seed: int) -> Estimate:
        problem = assemble(self.settings, seed=seed, **self.values)
        start = self.start and _moved(self.start, problem.device)
        return _moved(solve_once(problem, self.settings, start, Monitor()), "cpu")


def _portable(problem: Problem, *more: str) -> dict[str, Any]:
    values = {name: getattr(problem, name) for name in ("layers", "sigma", "shifts", "instrument", *more)}
    if problem.stack is not None:
        values["stack"] = problem.stack.to("cpu")
    return {name: value.cpu().numpy() if torch.is_tensor(value) else value for name, value in values.items()}


def _moved(estimate: Estimate, device: torch.device | str) -> Estimate:
    values = {entry.name: getattr(estimate, entry.name) for entry in fields(estimate)}
    values |= {name: value.to(device) for name, value in values.items() if torch.is_tensor(value)}
    values["others"] = tuple(_moved(other, device) for other in estimate.others)
    return Estimate(**values)


def _best(problem: Problem, estimates: list[Estimate]) -> Estimate:
    """The estimate that fits best, with the others' angles as its first rivals."""
    if len(estimates) == 1:
        return estimates[0]
    misfits = torch.stack([_misfits(problem, estimate) for estimate in estimates])
    # Leaving a projection out must not pay: it costs what the worst restart that kept it is left with.
    misfits = torch.where(misfits.isnan(), misfits.nan_to_num().amax(0), misfits)
    best, *others = (estimates[index] for index in misfits.mean(1).argsort(stable=True).tolist())
    rivals = [other.angles[None] for other in others if other.angles is not None]
    return replace(best, rivals=torch.cat(rivals if best.rivals is None else [*rivals, best.rivals]))


def _misfits(problem: Problem, estimate: Estimate) -> Tensor:
    """The mean squared residual of each of an even sample of the projections; NaN for one left out."""
    assert estimate.image is not None and estimate.angles is not None
    problem = problem.explained_by(estimate)
    instrument, sample = problem.instrument, slice(None, None, 1 + len(problem.layers) // COMPARED_PROJECTIONS)
    angles = estimate.angles[sample]
    templates = problem.project(angles.nan_to_num())(problem.representation.analyze(estimate.image))
    if estimate.shifts is not None:
        templates = shift(templates, estimate.shifts[sample].nan_to_num())
    # In the detector's own units, since each restart may have found another instrument.
    residuals = (
        instrument.respond(templates) - instrument.respond(problem.projections[sample])
    ) / instrument.sampling.scale
    misfits = residuals[:, instrument.seen(templates.shape[1])].double().square().mean(-1).nan_to_num(nan=torch.inf)
    misfits = misfits * instrument.sampling.step
    misfits = misfits.masked_fill(angles.isnan(), torch.nan)
    for other in estimate.others:
        misfits = misfits.fmin(_misfits(problem, other))
    return misfits
