"""From refined objects to the solver's answer."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import Estimate
from tomokit.numerics import rebin_pmf
from tomokit_likelihood import schedule
from tomokit_likelihood.model.distribution import fitted_pmf
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.marginal import Marginal, Poses
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.solution import Refined, Solution
from tomokit_likelihood.refining.held import weighted_model
from tomokit_likelihood.refining.placing import place


def estimate_of(refined: Refined, solution: Solution) -> Estimate:
    data, problem = refined.centred, refined.data.problem
    angles, model = data.dealt_out(data.scatter(refined.poses.angles[0])) % (2 * math.pi), problem.angle_model
    counts = rebin_pmf(refined.counts, data.symmetry * len(refined.counts))
    if data.is_ambiguous:
        counts = counts.view(data.symmetry, -1).mean(0).repeat(data.symmetry)
    return Estimate(
        image=refined.candidates.image(problem.representation),
        angles=angles,
        pmf=fitted_pmf(model, rebin_pmf(counts, 2 * (model.bins // 2))),
        shifts=None if data.centring is None else data.centring + 0 * angles,
        rivals=solution.rivals if len(solution.rivals) else None,
        instrument=problem.instrument,
        symmetry=data.symmetry,
        findings=solution.findings,
    )


def reassigned(objects: list[Refined]) -> list[Refined]:
    """With each row in the class that most probably gave it. The images were fitted to classes drawn at random."""
    rows = torch.cat([each.data.order for each in objects])
    owners = torch.cat([torch.full_like(each.data.order, label) for label, each in enumerate(objects)])
    # Every class is judged in the same units of noise.
    variance = weighted_model(objects[0]).whitening.variance
    scores = torch.stack([_scores(each, rows, variance) for each in objects])
    labels = scores.argmax(0)
    return [
        _with_rows(each, (labels == label)[owners == label], rows[(labels == label) & (owners != label)], variance)
        for label, each in enumerate(objects)
    ]


def _scores(refined: Refined, rows: Tensor, variance: Tensor) -> Tensor:
    data = refined.centred
    marginal = Marginal(replace(data, order=rows), _model(data, variance), data.problem.angle_model)
    return math.log(len(data)) - marginal.expect(refined.candidates).costs[0]


def _with_rows(refined: Refined, staying: Tensor, arriving: Tensor, variance: Tensor) -> Refined:
    data = refined.centred
    angles = refined.poses.angles[0, staying]
    if len(arriving):
        angles = torch.cat([angles, place(replace(data, order=arriving), _model(data, variance), refined.candidates)])
    return replace(
        refined, data=replace(data, order=torch.cat([data.order[staying], arriving])), poses=Poses(angles[None])
    )


def _model(data: Observations, variance: Tensor) -> ForwardModel:
    # On clean data the grid of angles misses by more than the noise.
    return ForwardModel(data, math.inf, schedule.grid_bins(data.diameter / 2), variance.clamp_min(data.annealed(1e-3)))
