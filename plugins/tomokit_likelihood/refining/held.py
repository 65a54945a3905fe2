"""The best image for angles that are held."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit_likelihood import schedule
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.joint import SAMPLES, Joint
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.residuals import ROWS_AT_ONCE
from tomokit_likelihood.model.solution import Refined
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.given_prior import descend_in_rounds, given_prior
from tomokit_likelihood.refining.validation import validated_prior
from tomokit_likelihood.refining.wedge import filled, must_fill
from tomokit_likelihood.searching.starts import from_angles


def weighted_model(refined: Refined) -> ForwardModel:
    """At full resolution, with each mode's variance as the residuals show it."""
    data = refined.centred
    bins, floor = schedule.grid_bins(data.diameter / 2, SAMPLES), data.annealed(1e-8)
    joint = Joint(data.first(ROWS_AT_ONCE), ForwardModel(data, math.inf, bins, floor))
    residuals = joint.residuals(refined.candidates.spectra, Poses(refined.poses.angles[:, :ROWS_AT_ONCE]))
    return ForwardModel(data, math.inf, bins, joint.variance(residuals).clamp_min(floor))


def at_angles(refined: Refined, model: ForwardModel, angles: Tensor, options: MarchOptions) -> Refined:
    """With these `angles` (rows,) in place of its own, and the image that goes with them."""
    data = refined.centred
    spectra = from_angles(data.first(ROWS_AT_ONCE), model, angles[None, :ROWS_AT_ONCE]).spectra
    parts = zip(data.parts(ROWS_AT_ONCE), angles.split(ROWS_AT_ONCE), strict=True)
    statistics = [Joint(part, model).statistics(spectra, Poses(some[None])) for part, some in parts]
    sums, counts = (torch.stack(part).sum(0) for part in zip(*statistics, strict=True))
    given = given_prior(model, spectra, len(data), options)
    prior = given or (validated_prior(model, spectra, sums, counts) if options.edges else None)
    steps = 2 * schedule.FINISH.steps(options.effort)
    spectra = descend_in_rounds(model, spectra, sums.sum(0), counts.sum(0), prior or model.prior, steps)
    if must_fill(angles, data, options):
        spectra = filled(data.first(ROWS_AT_ONCE), model, spectra, angles[:ROWS_AT_ONCE], options)
    return Refined.certain(data, replace(refined.candidates, spectra=spectra), angles)
