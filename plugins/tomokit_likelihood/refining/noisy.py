"""Refinement when noise blurs each angle over several bins."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates, Report
from tomokit_likelihood.model.edge_prior import ImagePrior
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.observations import SURVEYED, Observations
from tomokit_likelihood.model.priors import Penalty
from tomokit_likelihood.model.residuals import Residuals
from tomokit_likelihood.model.solution import Refined
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.given_prior import GivenPrior, descend_in_rounds, given_prior, near, rounds
from tomokit_likelihood.refining.wedge import has_wedge
from tomokit_likelihood.schedule import Stage

BIN_WIDTH = 1.0  # In standard deviations of an angle: a sum over so fine a grid is as good as the integral.
SLACK_ERROR = math.radians(5)  # Beyond this the data barely resist a warp, and the edge prior has to undo it.
MOST_OFFSETS = 7  # On each side of zero.
COARSE_ROWS = 100_000  # More would sharpen only the finest detail, so only the last stage sees them.

# Uncertain angles err together, and so say less about fine ripples in their distribution than their number suggests.
HALVING_ERROR = math.radians(0.4)  # With this error, two rows are worth one certain angle.
LEAST_WORTH = 1000


def refine_noisy(
    data: Observations,
    candidates: Candidates,
    residuals: Residuals,
    offsets: Tensor | None,
    options: MarchOptions,
    report: Report,
) -> Refined:
    """March on with the angles, and any `offsets`, summed out."""
    problem = data.problem
    # That error is the coarse modes'. If the finer ones are less noisy, they fix the angles better.
    spectrum = problem.instrument.spectrum(data.seen, problem.device)
    error = residuals.angle_error * min(1.0, float(spectrum.median() / spectrum[:8].mean()) ** 0.5)
    enough_bins = 8 * math.ceil(2 * math.pi / (BIN_WIDTH * error) / 8)
    # Where the model misses by more than the noise, the likelihood must not be surer than that.
    least_variance = max(problem.sigma**2, residuals.typical / 1.05)

    def marginal_for(rows: Observations, stage: Stage) -> Marginal:
        cycles = min(stage.cycles, data.diameter / 2)
        bins = min(max(enough_bins, schedule.grid_bins(cycles, 1.1)), schedule.grid_bins(cycles, 2.2))
        model = ForwardModel(data, stage.cycles, bins, max(least_variance, stage.temperature * data.spread), offsets)
        return Marginal(rows, model, problem.angle_model)

    def march(
        marginal: Marginal, stage: Stage, candidates: Candidates, done: float, prior: Penalty | GivenPrior | None = None
    ) -> Candidates:
        prior = prior or marginal.model.prior
        for steps in rounds(prior, stage.steps(options.effort)):
            coordinates = marginal.model.band.coordinates(candidates.spectra)
            candidates, _ = marginal.fit(candidates, steps, near(prior, coordinates))
        report(done, candidates)
        return candidates

    some = data.first(COARSE_ROWS)
    training, held_out = some.halves()
    found, wedged = candidates, has_wedge(marginal_for(training, schedule.UNWARPING).counts(candidates))
    slack = wedged or residuals.angle_error > SLACK_ERROR
    if not slack:
        candidates = march(marginal_for(some, schedule.UNWARPING), schedule.UNWARPING, candidates, 0.25)
    candidates = march(marginal_for(training, schedule.TRAINING), schedule.TRAINING, candidates, 0.35)
    final, prior = marginal_for(data, schedule.FINISH), None
    given = given_prior(final.model, candidates.spectra, len(data), options)
    if options.edges and final.model.whitening.layers == 1 and (slack or given is None):
        trial = Marginal(training, final.model, problem.angle_model)
        priors = ImagePrior.candidates(trial.model, candidates.spectra, final.model.pixel_noise(len(training)))
        candidates = march(trial, schedule.VALIDATION, candidates[[0] * len(priors.weights)], 0.65, priors)
        best = (
            Marginal(held_out, final.model, problem.angle_model).expect(candidates).costs.double().sum(1).argmin()[None]
        )
        candidates = candidates[best]
        prior = ImagePrior(final.model, final.model.pixel_noise(len(data)), priors.weights[best])
    if slack:  # From before the training, since half of such data may lead into another optimum.
        coarse = marginal_for(some, schedule.STRAIGHTENING)
        candidates = march(coarse, schedule.STRAIGHTENING, found, 0.8, prior and replace(prior, model=coarse.model))
    last = given or prior
    if wedged and last:  # The wedge fills slowly, so with the posteriors held, which makes steps cheap.
        candidates = march(final, schedule.VALIDATION, candidates, 0.85, last)
        _, sums, counts, _ = final.expect(candidates)
        steps = schedule.FILLING.steps(options.effort)
        spectra = descend_in_rounds(final.model, candidates.spectra, sums[0], counts[0], last, steps)
        candidates = replace(candidates, spectra=spectra)
    candidates = march(final, schedule.FINISH, candidates, 1.0, last)
    worth = max(1 / (1 + residuals.angle_error / HALVING_ERROR), min(1, LEAST_WORTH / len(data)))
    return Refined(data, candidates, final.poses(candidates), worth * final.counts(candidates))


def offset_grid(data: Observations, residuals: Residuals) -> tuple[Observations, Tensor]:
    """Offsets to sum the likelihood over, and the data with only as much centring as those cannot cover.

    In noise it is better to leave a projection where it is than to move it by a noisy guess.
    """
    error, device = residuals.slip_error, data.problem.device
    guesses = torch.zeros(len(data.problem.layers), device=device) if data.centring is None else data.centring
    shifts, axis = guesses[data.order] + residuals.slips, guesses.median()
    step = min(2.0, max(0.3, 1.5 * error))
    needed = math.ceil(max(1.0, float((shifts - axis)[:SURVEYED].abs().quantile(0.995)) / step))
    steps = min(MOST_OFFSETS, needed)
    covered = max(0.0, steps * step + (2.5 if steps == needed else -2.5) * error)
    offsets = step * torch.arange(-steps, steps + 1, device=device)
    return replace(data, centring=guesses - (guesses - axis).clamp(-covered, covered)), offsets
