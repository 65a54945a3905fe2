"""From a coarse solution to the best image, by the way that suits how well one projection fixes its angle."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomokit.numerics import align_angles, equivalent_angles, histogram, rebin_pmf, wrap
from tomokit_likelihood import schedule
from tomokit_likelihood.engine.fit import Unknowns, fit
from tomokit_likelihood.models.candidates import Candidates, Report
from tomokit_likelihood.models.edge_prior import VISIBLE_NOISE, ImagePrior
from tomokit_likelihood.models.final_priors import (
    GivenPrior,
    descend_in_rounds,
    given_prior,
    near,
    rounds,
    validated_prior,
)
from tomokit_likelihood.models.images import from_angles
from tomokit_likelihood.models.marginal import Marginal
from tomokit_likelihood.models.moments import exact_angles
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.posterior import Grid, Posterior
from tomokit_likelihood.models.sinogram import SAMPLES, Rows, observed_at
from tomokit_likelihood.models.solution import Solution
from tomokit_likelihood.models.templates import Penalty, Templates
from tomokit_likelihood.motions.smooth import followed, smoothed
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.starts import NEIGHBOURS, graph_angles

CERTAIN = math.radians(0.5)  # An angle known this well is better fitted than summed over.
SLACK_ERROR = math.radians(5)  # Beyond this the data barely resist a bend, and the edge prior has to undo it.
SUMMED_ROWS = 100_000  # More would sharpen only the finest detail, so only the last stage sees them.
COARSE_ROWS, FINE_ROWS = 3000, 30_000  # Likewise, where each angle is fitted.
ALIKE, ALIKE_SHARE = math.radians(3), 0.99
ELSEWHERE = 0.6  # A row jumps to another angle only if its misfit falls to this share. Less may be the band's fault.
LEAST_WEDGE, STRAYS = 15, 0.01  # In degrees, and the share of the angles that does not fill a wedge.

# Uncertain angles err together, and so say less about fine ripples in their distribution than their number suggests.
HALVING_ERROR = math.radians(0.4)  # With this error, two rows are worth one certain angle.
LEAST_WORTH = 1000
BINS = 720  # Of the histogram of certain angles.


@dataclass(frozen=True)
class Refined:
    """The image at full resolution, and the poses of the rows that `data` has in use."""

    data: Observations
    candidates: Candidates
    angles: Tensor

    counts: Tensor
    """(any bins,): the rows' posterior weights over the whole turn, as so many independent, certain angles."""


def refined(solution: Solution, options: MarchOptions, report: Report) -> Refined:
    problem, data = solution.problem, solution.whole_posterior.inliers()
    summed = solution.posterior.angle_error > CERTAIN and problem.rough_angles is None
    result = (_with_angles_summed if summed else _with_angles_fitted)(solution, data, options, report)
    return _smoothed_in_time(result, options) if problem.ordered else result


def at_angles(solution: Solution, angles: Tensor, options: MarchOptions) -> Refined:
    """With the best image for `angles` (rows,) that are held."""
    data, coarse = solution.data, solution.refitted(solution.data, angles).candidates
    model = weighted_model(Refined(data, coarse, angles, histogram(angles, BINS)))
    return _finished(Rows(data, model, held=True), coarse, angles, options)


def has_wedge(counts: Tensor) -> bool:
    """`counts` (bins,) are posterior weights over the whole turn. Best guesses would clump in noise, and leave gaps."""
    directions = rebin_pmf(counts / counts.sum(), 180, fold=True)
    return bool(directions.repeat(2).unfold(0, LEAST_WEDGE, 1).sum(1).min() < STRAYS)


def weighted_model(result: Refined, variance: Tensor | None = None) -> Templates:
    """At full resolution, with each mode's `variance` as given, or as the residuals show it."""
    stage = schedule.FULL
    if variance is None:
        rows = Rows(result.data.first(FINE_ROWS), _fine_model(result.data, stage))
        variance = rows.variance(rows.unknowns(result.candidates.spectra, result.angles[:FINE_ROWS]))
    return _fine_model(result.data, stage, variance)


def placed(data: Observations, model: Templates, candidates: Candidates) -> tuple[Observations, Tensor]:
    """With each row's most probable motions, and its angle: on its own or, for a scan in time order, on a path."""
    problem = data.problem
    posterior = Posterior.of(data, grid := Grid(data, model, candidates, problem.angle_model))
    is_path = problem.ordered and 2 * len(data) >= len(problem.layers)
    return posterior.moved(), followed(data, grid) if is_path else posterior.angles


def _with_angles_summed(solution: Solution, data: Observations, options: MarchOptions, report: Report) -> Refined:
    """For noise that blurs each angle over several bins."""
    problem, posterior, candidates = data.problem, solution.posterior, solution.candidates[:1]
    # That error is the coarse modes'. If the finer ones are less noisy, they fix the angles better.
    spectrum = problem.instrument.spectrum(data.seen, problem.device)
    error = posterior.angle_error * min(1.0, float(spectrum.median() / spectrum[:8].mean()) ** 0.5)
    enough_bins = 8 * math.ceil(math.tau / error / 8)  # A sum in steps of one deviation is as good as the integral.
    # Where the model misses by more than the noise, the likelihood must not be surer than that.
    least_variance = max(problem.sigma**2, posterior.typical / 1.05)

    def marginal_for(rows: Observations, stage: Stage) -> Marginal:
        cycles, variance = min(stage.cycles, data.diameter / 2), max(least_variance, stage.temperature * data.spread)
        bins = min(max(enough_bins, schedule.grid_bins(cycles, 1.1)), schedule.grid_bins(cycles, 2.2))
        return Marginal(rows, Templates(data, stage.cycles, bins, variance, data.offsets(2)), problem.angle_model)

    def march(
        marginal: Marginal, stage: Stage, candidates: Candidates, done: float, prior: Penalty | GivenPrior | None = None
    ) -> Candidates:
        prior = prior or marginal.model.prior
        for steps in rounds(prior, stage.steps(options.effort)):
            coordinates = marginal.model.band.coordinates(candidates.spectra)
            candidates, _ = marginal.fit(candidates, steps, near(prior, coordinates))
        report(done, candidates)
        return candidates

    some = data.first(SUMMED_ROWS)
    training, held_out = some.halves()
    found, wedged = candidates, has_wedge(marginal_for(training, schedule.UNBENDING).counts(candidates))
    slack = wedged or posterior.angle_error > SLACK_ERROR
    if not slack:
        candidates = march(marginal_for(some, schedule.UNBENDING), schedule.UNBENDING, candidates, 0.25)
    candidates = march(marginal_for(training, schedule.TRAINING), schedule.TRAINING, candidates, 0.35)
    final, prior = marginal_for(data, schedule.FINISH), None
    given = given_prior(final.model, candidates.spectra, len(data), options.edges)
    if options.edges and final.model.whitening.layers == 1 and (slack or given is None):
        trial = Marginal(training, final.model, problem.angle_model)
        priors = ImagePrior.candidates(trial.model, candidates.spectra, final.model.pixel_noise(len(training)))
        candidates = march(trial, schedule.VALIDATION, candidates[[0] * len(priors.weights)], 0.65, priors)
        costs = Marginal(held_out, final.model, problem.angle_model).expect(candidates).costs
        best = costs.double().sum(1).argmin()[None]
        candidates, prior = (
            candidates[best],
            ImagePrior(final.model, final.model.pixel_noise(len(data)), priors.weights[best]),
        )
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
    worth = max(1 / (1 + posterior.angle_error / HALVING_ERROR), min(1, LEAST_WORTH / len(data)))
    moved = placed(data, final.model.steady, candidates)[0] if data.motions else data
    return Refined(moved, candidates, final.angles(candidates)[0], worth * final.counts(candidates))


def _with_angles_fitted(solution: Solution, data: Observations, options: MarchOptions, report: Report) -> Refined:
    """For angles that are all but certain, or that have a prior each."""
    some, candidates, variance = data.first(COARSE_ROWS), solution.candidates[:1], None
    starts = _starts(solution, some, options)
    for index, (stage, budget) in enumerate(schedule.JOINT.items()):
        rows = Rows(some, _fine_model(replace(some, order=data.order), stage, variance))
        fits = [
            fit(
                rows.linearised,
                rows.unknowns(rows.model.band.coordinates(spectra), angles, solution.calibrations),
                *budget.at(options.effort),
            )
            for spectra, angles in starts
        ]
        best = (
            min(fits, key=lambda each: float(rows.linearised(each).held_out(budget.iterations).evidence().sum()))
            if fits[1:]
            else fits[0]
        )
        variance, some = rows.variance(best), observed_at(some, best)
        candidates = replace(candidates, spectra=rows.model.band.spectra(best.image))
        rows = Rows(some, rows.model.varied(some.problem.instrument))
        starts = [(candidates.spectra, _reassigned(rows, candidates, best.own["angles"]))]
        report((index + 1) / (len(schedule.JOINT) + 1), candidates)

    data, angles = replace(some, order=data.order), starts[0][1]
    model = _fine_model(data, schedule.FULL, variance)
    if (exact := exact_angles(data, angles)) is not None:
        rows = Rows(data, model, held=True)
        unknowns = fit(rows.linearised, rows.unknowns(candidates.spectra, exact), *budget.at(options.effort))
        rows = replace(rows, model=_fine_model(data, stage, rows.variance(unknowns)))
        return _finished(rows, replace(candidates, spectra=unknowns.image), exact, options)
    if len(data) > len(some):
        others, more = placed(replace(data, order=data.order[len(some) :]), model, candidates)
        data, angles = replace(others, order=data.order), torch.cat([angles, more])
    return _finished(Rows(data, model), candidates, angles, options)


def _starts(solution: Solution, data: Observations, options: MarchOptions) -> list[tuple[Tensor, Tensor]]:
    """Spectra and angles: the search's answer once it has cooled, any given start, and a graph's answer.

    Annealing blurs the two sides of a nearly symmetric object into one. A graph of neighbours keeps them apart.
    """
    cooled, problem = solution.candidates[:1], data.problem
    if problem.rough_angles is not None:
        return [(cooled.spectra, solution.data.scatter(solution.first_angles())[data.order])]
    for stage in schedule.COOLING:
        model = _fine_model(data, stage)
        cooled, _ = Marginal(data, model, problem.angle_model).fit(cooled, stage.steps(options.effort))
    given = [solution.candidates[[index]] for index in range(1, len(solution.candidates))]
    starts = [(each.spectra, placed(data, model, each)[1]) for each in (cooled, *given)]
    if (angles := graph_angles(data, NEIGHBOURS[-1])) is not None:
        sign, offset = align_angles(angles, starts[0][1])
        angles = sign * angles + offset
        starts.append((from_angles(data, model, angles[None]).spectra, angles))

    def are_alike(first: Tensor, second: Tensor) -> bool:
        return bool(wrap(first - second).abs().quantile(ALIKE_SHARE) < ALIKE)

    return [start for k, start in enumerate(starts) if not any(are_alike(start[1], each[1]) for each in starts[:k])]


def _reassigned(rows: Rows, candidates: Candidates, angles: Tensor) -> Tensor:
    """With each row moved that fits far better elsewhere."""
    image, (_, elsewhere) = rows.model.band.coordinates(candidates.spectra), placed(rows.data, rows.model, candidates)
    here, there = (rows.residuals(rows.unknowns(image, each)).square().sum(1) for each in (angles, elsewhere))
    return torch.where(there < ELSEWHERE * here, elsewhere, angles)


def _finished(whole: Rows, candidates: Candidates, angles: Tensor, options: MarchOptions) -> Refined:
    """Under the given prior, or else the one that held-out rows favour."""
    data, model = whole.data, whole.model
    rows = replace(whole, data=data.first(FINE_ROWS))
    unknowns, (steps, iterations) = (
        rows.unknowns(candidates.spectra, angles[:FINE_ROWS]),
        schedule.LAST.at(options.effort),
    )
    given = given_prior(model, unknowns.image, len(rows.data), options.edges)
    prior = given or (validated_prior(model, unknowns.image, *rows.statistics(unknowns)) if options.edges else None)
    if prior is None and (rows.held or len(data) > COARSE_ROWS):
        unknowns = fit(rows.linearised, unknowns, steps, iterations)
    elif prior is not None:
        for some in rounds(prior, iterations) * steps:
            unknowns = fit(replace(rows, penalty=near(prior, unknowns.image)).linearised, unknowns, 1, some)
    angles, spectra = torch.cat([unknowns.own["angles"], angles[FINE_ROWS:]]), unknowns.image
    has_prior = given or (options.edges and model.whitening.layers == 1)
    if has_prior and has_wedge(histogram(equivalent_angles(angles, data.symmetry), 360)):
        spectra = _with_wedge_filled(rows, unknowns, options)
    return Refined(observed_at(data, unknowns), replace(candidates, spectra=spectra), angles, histogram(angles, BINS))


def _with_wedge_filled(rows: Rows, unknowns: Unknowns, options: MarchOptions) -> Tensor:
    """Under the given prior, or else the edge prior, since no held-out view can choose in a wedge.

    The data are taken as no better than visibly noisy, or the prior's pull would be lost beside theirs.
    """
    data, spectra = rows.data, unknowns.image
    model = _fine_model(data, schedule.FULL, rows.model.whitening.variance.clamp_min(VISIBLE_NOISE**2 * len(data)))
    sums, counts = Rows(data, model).statistics(unknowns)
    priors = ImagePrior.candidates(model, spectra, model.pixel_noise(len(data)))
    prior = given_prior(model, spectra, len(data), options.edges) or replace(priors, weights=priors.weights[-1:])
    return descend_in_rounds(model, spectra, sums.sum(0), counts.sum(0), prior, schedule.FILLING.steps(options.effort))


def _smoothed_in_time(result: Refined, options: MarchOptions) -> Refined:
    """Neighbours in time sharpen each other's angles."""
    data, model, in_time = result.data, weighted_model(result), result.data.order.argsort()
    angles = smoothed(placed(data, model, result.candidates)[1][in_time], data.order[in_time])[in_time.argsort()]
    return _finished(Rows(data, model, held=True), result.candidates, angles, options)


def _fine_model(data: Observations, stage: Stage, variance: Tensor | None = None) -> Templates:
    bins, least = schedule.grid_bins(min(stage.cycles, data.diameter / 2), SAMPLES), data.annealed(stage.temperature)
    return Templates(data, stage.cycles, bins, least if variance is None else variance.clamp_min(least))
