"""Projections in time order, whose neighbours in time sharpen each other's angles."""

import math

import torch

from tomokit_likelihood import schedule
from tomokit_likelihood.effects.effect import Effect
from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.joint import SAMPLES, Joint
from tomokit_likelihood.model.least_squares import descend
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.residuals import ROWS_AT_ONCE
from tomokit_likelihood.model.solution import Refined
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.paths import smoothed
from tomokit_likelihood.refining.placing import place
from tomokit_likelihood.refining.validation import validated_prior


class TimeOrder(Effect):
    """The search adds steady rotations to its starts, and `place` follows a path. Here that path is smoothed."""

    def applies(self) -> bool:
        return self.problem.ordered

    def finish(self, refined: Refined) -> Refined:
        return _refined_in_time(refined, self.options)


def _refined_in_time(refined: Refined, options: MarchOptions) -> Refined:
    """The smooth path of angles through the frames, and the image from those angles."""
    data, candidates = refined.centred, refined.candidates
    bins, floor = schedule.grid_bins(data.diameter / 2, SAMPLES), data.annealed(1e-8)
    joint = Joint(data.first(ROWS_AT_ONCE), ForwardModel(data, math.inf, bins, floor))
    residuals = joint.residuals(candidates.spectra, Poses(refined.poses.angles[:, :ROWS_AT_ONCE]))
    model = ForwardModel(data, math.inf, bins, joint.variance(residuals).clamp_min(floor))

    in_time = data.order.argsort()
    angles = smoothed(place(data, model, candidates)[in_time], data.order[in_time])[in_time.argsort()]
    parts = zip(data.parts(ROWS_AT_ONCE), angles.split(ROWS_AT_ONCE), strict=True)
    statistics = [Joint(part, model).statistics(candidates.spectra, Poses(some[None])) for part, some in parts]
    sums, counts = (torch.stack(part).sum(0) for part in zip(*statistics, strict=True))
    prior = validated_prior(model, candidates.spectra, sums, counts) if options.edges else None
    steps = schedule.FINISH.steps(options.effort)
    spectra = descend(model, candidates.spectra, sums.sum(0), counts.sum(0), prior or model.prior, steps)
    return Refined.certain(data, Candidates(spectra, candidates.pmf, candidates.sides), angles)
