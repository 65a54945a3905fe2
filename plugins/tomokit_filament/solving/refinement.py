"""Taking candidates off the grid of angles and to full resolution, and testing them on strips that they never saw."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit_filament.model.batches import POSES, Candidates, Fits
from tomokit_filament.model.joint import Joint
from tomokit_filament.model.marginal import Marginal
from tomokit_filament.preparation.strips import Strips
from tomokit_filament.solving.context import Context
from tomokit_filament.solving.search import STAGES

WORKING_SIZE, TEMPERATURE, _ = STAGES[-1]
LEAST_NOISE = 5e-5  # Of the spread. Cleaner data are still no exact projections of the model's images.
FOLDS = 6
SETTLING, FITTING, FINISHING = 12, 40, 50  # Evaluations: for poses alone, at the working size, and at full size.


class Refinement:
    """The fits of some strips at one size, under one symmetry."""

    def __init__(
        self,
        context: Context,
        strips: Strips,
        sweep: float,
        order: int = 1,
        size: int = WORKING_SIZE,
        excess: float = 1,
    ) -> None:
        """`excess` is by how much the misfit is known to exceed the noise. The prior then counts for more."""
        self.context, self.order, self.section = context, order, context.sections(min(size, strips.size))
        rows = strips.rows(self.section.size, sweep)
        self.rows = replace(rows, variances=rows.variances + LEAST_NOISE * rows.spread)
        self.joint = Joint(self.section, self.rows, max(1, excess) * float(self.rows.variances.median()), order)

    def place(self, candidates: Candidates) -> Fits:
        """With each strip at its best pose, searched for over the whole turn."""
        placed = Marginal(self.section, self.rows, TEMPERATURE, self.order).place(candidates)
        return self._settle(replace(placed, centres=candidates.centres) if isinstance(candidates, Fits) else placed)

    def fit(self, fits: Fits, evaluations: int = FITTING, free: bool = False) -> tuple[Fits, Tensor]:
        """Images, sweeps and poses together. With `free`, even a sweep that was given may change."""
        moving = {"images", "poses"} | ({"sweeps"} if free or self.context.crossover is None else set())
        return self.context.step("refining", Fits, lambda: self.joint.fit(fits, evaluations, moving))

    def from_some(self, fit: Fits, chosen: Tensor) -> Fits:
        """The images that the `chosen` (S, K) strips give at the poses of `fit`, from a start that knows none."""
        weights = chosen * self.joint.variance / torch.maximum(self.joint.misfits(fit), self.rows.variances)
        starts = fit[[0] * len(weights)]
        starts = replace(starts, images=self.section.rounded(starts.images))
        return self.context.step("validating", Fits, lambda: self.joint.fit(starts, FITTING, {"images"}, weights))[0]

    def folds(self, fit: Fits, count: int) -> Tensor:
        """(K,): the strips dealt into `count` groups in order of their angles, so that each group has all views."""
        return (fit.angles[0] % (2 * math.pi / math.lcm(2, self.order))).argsort().argsort() % count

    def hold_out(self, fit: Fits) -> tuple[Tensor, Fits]:
        """Each strip's misfit (K,) to an image made without it, and `fit` with the poses at which that is least.

        An image bends to fit a misplaced strip, so only one made without it can show where it belongs.
        """
        count = fit.angles.shape[1]
        strip, folds = torch.arange(count, device=fit.angles.device), min(FOLDS, count)
        fold = self.folds(fit, folds)
        blind = self.from_some(fit, fold != strip[:folds, None])
        options = Fits.joined([self._settle(blind), self.place(blind)])
        stay, move = self.joint.misfits(options).view(2, folds, count)[:, fold, strip]
        chosen = fold + folds * (move < 0.8 * stay)
        return torch.minimum(stay, move), replace(
            fit, **{name: getattr(options, name)[chosen, strip][None] for name in POSES}
        )

    def _settle(self, fits: Fits) -> Fits:
        return self.context.step("refining", Fits, lambda: self.joint.fit(fits, SETTLING, {"poses"}))[0]
