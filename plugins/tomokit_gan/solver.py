"""The solver `gan`."""

import math
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import Estimate, InputError, Monitor, Problem, Solver
from tomokit.numerics import rebin_pmf, shift
from tomokit_gan.game import Game
from tomokit_gan.kernels import Work, step_and_products
from tomokit_gan.matching import Matcher
from tomokit_gan.options import GanOptions
from tomokit_gan.readout import whitened
from tomokit_gan.stages import Stage, plan
from tomokit_gan.starts import given_start, random_starts
from tomokit_gan.training import TRAINED_PROJECTIONS, Candidates, Trainer, at_most

RIVALS = 3
PMF_FITS = 8  # In noise the posteriors lean on the PMF that is fitted to them, so the two settle in turn.


class Gan(Solver):
    """UVTomo-GAN: fits an image and a PMF so that a critic cannot tell their projections from the real ones."""

    name = "gan"
    options_type = GanOptions
    options: GanOptions
    default_representation = "hb"
    takes_start = True
    honours_instrument = True

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        if self.options.flips and not problem.mirrored:
            unflipped = copy(self)
            unflipped.options = self.options.model_copy(update={"flips": False})
            return unflipped.run(problem, start, monitor)
        start = start or Estimate()
        centred = (
            problem.projections if start.shifts is None else shift(problem.projections, -start.shifts.nan_to_num())
        )
        projections = whitened(problem, centred)
        stages = plan(self.options, at_most(TRAINED_PROJECTIONS, projections), problem.sigma, problem.angle_model.bins)
        given = self._given(problem, centred, start, stages)
        if given is None:
            candidates = self._random(problem, centred, stages[0].starts)
        else:
            candidates, stages = given, [replace(stage, starts=1) for stage in stages[-2:]]

        trainer = Trainer(problem, self.options, stages, projections, monitor)
        for index in range(trainer.first_stage, len(stages)):
            matcher, candidates = Matcher(problem, stages[index]), candidates[: stages[index].starts]
            if index == len(stages) - 2 and not problem.mirrored:
                # A fan tells an object from its mirror image, but no small step leads from one to the other.
                candidates += candidates.reflected(problem.representation)
            candidates = trainer.play(index, candidates, matcher)
            is_last = index == len(stages) - 1
            if given is not None and not is_last:
                candidates += given  # A start that is better than the coarse stage made it goes on untouched.
            candidates = candidates[trainer.misfits(candidates, matcher).argsort(stable=True)]
            if given is None:
                dropped = candidates[1 if is_last else stages[index + 1].starts :][:RIVALS]
                pairs = zip(dropped.coefficients, dropped.pmfs, strict=True)
                angles = [matcher.angles(*pair, projections)[None] for pair in pairs]
                trainer.rivals = torch.cat([*angles, trainer.rivals])[:RIVALS]

        estimate = self._estimate(problem, projections, candidates, matcher)
        return replace(estimate, shifts=start.shifts, rivals=trainer.rivals if len(trainer.rivals) else None)

    def kernels(self, problem: Problem) -> dict[str, tuple[Work, Work]]:
        """A step of the last stage beside its bare matrix products, with these options and with the paper's."""
        kernels = {}
        for name, options in ("step", self.options), ("step of preset=paper", GanOptions(preset="paper")):
            stage = plan(options, problem.projections, problem.sigma, problem.angle_model.bins)[-1]
            start = self._random(problem, problem.projections, stage.starts)
            game = Game(problem, options, stage, problem.projections, start.coefficients, start.pmfs)
            kernels[name] = step_and_products(game)
        return kernels

    def _random(self, problem: Problem, projections: Tensor, count: int) -> Candidates:
        model = problem.angle_model
        coefficients = random_starts(problem, projections, self.options.initialisation, count)
        return Candidates(coefficients, model.log_pmf(model.initial()).exp().expand(count, -1))

    def _given(self, problem: Problem, projections: Tensor, start: Estimate, stages: list[Stage]) -> Candidates | None:
        """The start's image, with the PMF of the angles at which it fits the projections."""
        coefficients = given_start(problem, projections, start, stages[-1].cycles)
        if coefficients is None:
            return None
        stage = stages[-2:][0]
        counts = Matcher(problem, stage).counts(
            coefficients[0], projections.new_ones(1), whitened(problem, projections)
        )
        pmf = self._fitted_pmf(problem, counts) if start.pmf is None else start.pmf
        return Candidates(coefficients, rebin_pmf(pmf, stage.bins)[None])

    def _estimate(self, problem: Problem, projections: Tensor, ranked: Candidates, matcher: Matcher) -> Estimate:
        basis, model = problem.representation, problem.angle_model
        coefficients, pmf = basis.constrain(ranked.coefficients[0]), ranked.pmfs[0]
        image = basis.synthesize(coefficients)
        if not image.isfinite().all():
            raise InputError("The GAN diverged. Lower image_rate and critic_rate with --set.")
        learned = model.initial().numel() > 0
        if learned and not self.options.free_pmf:
            sample = at_most(TRAINED_PROJECTIONS, projections)
            for _ in range(PMF_FITS):
                pmf = self._fitted_pmf(problem, matcher.counts(coefficients, pmf, sample))
        angles = matcher.angles(coefficients, pmf, projections)
        if learned:
            return Estimate(image=image, angles=angles, pmf=rebin_pmf(pmf, model.bins))
        # Flips hide which half turn a given PMF means. Turn the answer round if that suits the PMF better.
        log_pmf = model.log_pmf(model.initial())
        bins = (torch.stack([angles, angles + math.pi]) * (model.bins / (2 * math.pi))).round().long() % model.bins
        as_found, turned = log_pmf[bins].sum(1)
        if self.options.flips and turned > as_found:
            image, angles = image.flip(0, 1), (angles + math.pi) % (2 * math.pi)
        return Estimate(image=image, angles=angles, pmf=log_pmf.exp())

    def _fitted_pmf(self, problem: Problem, counts: Tensor) -> Tensor:
        """The angle model's best PMF over the full turn for `counts` (any,)."""
        flips, bins = self.options.flips, problem.angle_model.bins
        model = problem.angle_model.over(bins // 2 if flips else bins, flips)
        pmf = model.log_pmf(model.update(model.initial(), rebin_pmf(counts, model.bins, fold=flips))).exp()
        return pmf.repeat(2) / 2 if flips else pmf
