"""Refinement when noise blurs each angle over several bins."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit_likelihood import schedule
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.misfit import Misfit
from tomokit_likelihood.model.models import Models, Report
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import ImagePrior, Prior
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.refinement import Refined
from tomokit_likelihood.refining.validation import fit_statistics
from tomokit_likelihood.refining.wedge import has_wedge
from tomokit_likelihood.schedule import Stage

BIN_WIDTH = 1.0  # In standard deviations of an angle: a sum over so fine a grid is as good as the integral.
SLACK_ERROR = math.radians(5)  # Beyond this the data barely resist a warp, and the edge prior has to undo it.
COARSE_ROWS = 100_000  # More would sharpen only the finest detail, so only the last stage sees them.

# Uncertain angles err together, and so say less about fine ripples in their distribution than their number suggests.
HALVING_ERROR = math.radians(0.4)  # With this error, two rows are worth one certain angle.
LEAST_WORTH = 1000


def refine_noisy(
    data: Observations, models: Models, misfit: Misfit, offsets: Tensor | None, options: MarchOptions, report: Report
) -> Refined:
    """March on with the angles, and any `offsets`, summed out."""
    problem = data.problem
    enough_bins = 8 * math.ceil(2 * math.pi / (BIN_WIDTH * misfit.angle_error) / 8)
    # Where the model misses by more than the noise, the likelihood must not be surer than that.
    least_variance = max(problem.sigma**2, misfit.typical / 1.05)

    def marginal_for(rows: Observations, stage: Stage) -> Marginal:
        cycles = min(stage.cycles, data.diameter / 2)
        bins = min(max(enough_bins, schedule.grid_bins(cycles, 1.1)), schedule.grid_bins(cycles, 2.2))
        band = Band(data, stage.cycles, bins, max(least_variance, stage.heat * data.spread), offsets)
        return Marginal(rows, band, problem.angle_model)

    def march(marginal: Marginal, stage: Stage, models: Models, done: float, prior: Prior | None = None) -> Models:
        models, _ = marginal.fit(models, stage.steps(options.effort), prior)
        report(done, models)
        return models

    some = data.first(COARSE_ROWS)
    training, held_out = some.parts((len(some) + 1) // 2)
    found, wedged = models, has_wedge(marginal_for(training, schedule.UNWARPING).counts(models))
    slack = wedged or misfit.angle_error > SLACK_ERROR
    if not slack:
        models = march(marginal_for(some, schedule.UNWARPING), schedule.UNWARPING, models, 0.25)
    models = march(marginal_for(training, schedule.TRAINING), schedule.TRAINING, models, 0.35)
    final, prior = marginal_for(data, schedule.FINISH), None
    if options.edges and len(final.band.prior) == 1:
        trial = Marginal(training, final.band, problem.angle_model)
        priors = ImagePrior.candidates(trial.band, models.spectra, math.sqrt(least_variance / len(training)))
        models = march(trial, schedule.VALIDATION, models[[0] * len(priors.weights)], 0.65, priors)
        best = Marginal(held_out, final.band, problem.angle_model).expect(models).costs.double().sum(1).argmin()[None]
        models = models[best]
        prior = ImagePrior(final.band, math.sqrt(least_variance / len(data)), priors.weights[best])
    if slack:  # From before the training, since half of such data may lead into another basin.
        coarse = marginal_for(some, schedule.STRAIGHTENING)
        models = march(coarse, schedule.STRAIGHTENING, found, 0.8, prior and replace(prior, band=coarse.band))
    if wedged and prior:  # The wedge fills slowly, so with the posteriors held, which makes steps cheap.
        models = march(final, schedule.VALIDATION, models, 0.85, prior)
        _, sums, counts = final.expect(models)
        steps = schedule.FILLING.steps(options.effort)
        spectra = fit_statistics(final.band, models.spectra, sums[0], counts[0].sum(0), prior, steps)
        models = replace(models, spectra=spectra)
    models = march(final, schedule.FINISH, models, 1.0, prior)
    worth = max(1 / (1 + misfit.angle_error / HALVING_ERROR), min(1, LEAST_WORTH / len(data)))
    return Refined(data, models, final.poses(models), worth * final.counts(models))
