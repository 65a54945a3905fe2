"""The fit of a cross-section with one pose for each strip, and its test on strips that it never saw."""

import math
from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import Operator
from tomokit_filament.context import Context
from tomokit_filament.model import POSES, Candidates, Fits, Linear, SectionPrior
from tomokit_filament.search import STAGES, StripMixture
from tomokit_filament.strips import Strips, wavenumbers
from tomokit_likelihood.toolkit import Gaussian, Linearisation, Quadratic, Unknowns, fit, prefer

WORKING_SIZE, TEMPERATURE, _ = STAGES[-1]
LEAST_NOISE = 5e-5  # Of the spread. Cleaner data are still no exact projections of the model's images.
FLOOR = 0.1  # Of the expected misfit. It keeps an image from gaining without end by learning one strip by heart.
FOLDS = 6
STEPS, ITERATIONS = 3, 15
# The image's centre is in radii. Were the gains free, they would all rise, since the edge prior prefers a faint image.
PRIORS = {"centres": Gaussian(0.0, 0.3), "gains": Gaussian(1.0, 0.05)}


class Refinement:
    """The fits of some strips at one size, under one symmetry.

    Each strip has its own unknown noise level, so its D values cost D/2 · log(misfit). Junk then weighs little.
    """

    def __init__(
        self, context: Context, strips: Strips, twist: float, order: int, size: int = WORKING_SIZE, excess: float = 1
    ) -> None:
        """`excess` is by how much the misfit is known to exceed the noise. The prior then counts for more."""
        self.context, self.order, self.section = context, order, context.sections(min(size, strips.size))
        rows = strips.rows(self.section.size, twist)
        self.rows = replace(rows, variances=rows.variances + LEAST_NOISE * rows.spread)
        self.variance = max(1, excess) * float(self.rows.variances.median())
        self.prior = SectionPrior(self.section, self.rows, len(strips), self.variance, order)
        self._wavenumbers = wavenumbers(self.section.size, context.device)

    def place(self, candidates: Candidates) -> Fits:
        """With each strip at its best pose, searched for over the whole turn."""
        placed = StripMixture(self.section, self.rows, TEMPERATURE, self.order).place(candidates)
        return self._settle(replace(placed, centres=candidates.centres) if isinstance(candidates, Fits) else placed)

    def fit(self, fits: Fits, free: bool = False) -> tuple[Fits, Tensor]:
        """Images, twists and poses together, and the costs (S,). With `free`, even a given twist may change."""
        shared = ["twists"] * (free or self.context.crossover is None) + ["centres"] * (self.order == 1)
        return self.context.step("refining", Fits, lambda: self._fitted(fits, [*POSES, *shared], STEPS, ITERATIONS))

    def from_some(self, fit: Fits, chosen: Tensor) -> Fits:
        """The images that the `chosen` (S, K) strips give at the poses of `fit`, from a start that knows none."""
        weights = chosen * self.variance / torch.maximum(self.misfits(fit), self.rows.variances)
        starts = replace(fit, images=self.section.rounded(fit.images))[[0] * len(weights)]
        return self.context.step("validating", Fits, lambda: self._fitted(starts, (), 1, STEPS * ITERATIONS, weights))[
            0
        ]

    def folds(self, fit: Fits, count: int) -> Tensor:
        """(K,): the strips in `count` groups, taken in turn by their angles so that each group has all views."""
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
        stay, move = self.misfits(options).view(2, folds, count)[:, fold, strip]
        chosen = fold + folds * (move < 0.8 * stay)
        poses = {name: getattr(options, name)[chosen, strip][None] for name in (*POSES, "polarities")}
        return torch.minimum(stay, move), replace(fit, **poses)

    def prefers(self, fit: Fits, other: Fits) -> bool:
        """Whether `fit` plainly predicts held-out strips better."""
        ours, theirs = (self.rows.costs(self.hold_out(each)[0]) for each in (fit, other))
        return len(ours) > 1 and prefer(ours, theirs, fit.angles[0])

    def misfits(self, fits: Fits) -> Tensor:
        """(S, K): each strip's mean squared residual, which is its variance if it fits."""
        return self.variance * self._residuals(fits, self.unknowns(fits)).square().mean(1).view_as(fits.angles)

    def angle_uncertainty(self, fit: Fits) -> Tensor:
        """(K,): each angle's standard deviation, if the image is right."""
        deviations = self.linearised(fit, self.unknowns(fit), POSES).own_posteriors()["angles"].deviation
        return deviations * (self.misfits(fit)[0] / self.variance).sqrt()

    def linearised(self, fits: Fits, unknowns: Unknowns, free: Collection[str]) -> Linearisation:
        """The S·K strips of a batch as the frames of one problem, whose image is all S of them."""
        fits, places, orders = _at(fits, unknowns), self.rows.places, self.section.orders[:, None]
        residuals, views = self._residuals(fits, unknowns), self._views(fits)
        with torch.enable_grad():
            harmonics = self.section.harmonics(image := unknowns.image[0].clone().requires_grad_())
            templates = views(harmonics)

        def adjoint(frames: Tensor) -> Tensor:
            return torch.autograd.grad(templates, image, frames.view_as(templates), retain_graph=True)[0][None]

        by_angle = views(1j * orders * harmonics)
        by_shift = torch.stack([-templates[:, :, 1], templates[:, :, 0]], dim=2) * self._wavenumbers
        # A smear is fitted as a variance, which obeys the heat equation. At 0 it is held, unless it would grow.
        by_smear = views(-(orders**2) / 2 * harmonics)
        held = (fits.smears == 0) & ((by_smear * residuals.view_as(by_smear)).sum((2, 3, 4)) < 0)
        own = {
            "angles": by_angle,
            "shifts": by_shift,
            "slopes": by_shift * places[:, None],
            "gains": templates / fits.gains[..., None, None, None],
            "smears": by_smear * ~held[..., None, None, None],
        }
        along = (fits.view_angles(places) - fits.angles[..., None])[:, None]
        shared = {"twists": (by_angle, along), "centres": (by_shift, fits.bends(places))}
        alone = torch.eye(len(fits), device=places.device)
        return Linearisation(
            unknowns=unknowns,
            residuals=residuals,
            residuals_at=lambda other: self._residuals(_at(fits, other), other),
            by_image=Operator(lambda x: views(self.section.harmonics(x[0])).reshape(1, *residuals.shape), adjoint),
            by_own={name: slopes.reshape_as(residuals) for name, slopes in own.items() if name in free},
            by_shared={
                name: torch.einsum("ts,spkx,skexq->tpskexq", alone, factors, slopes).reshape(-1, *residuals.shape)
                for name, (slopes, factors) in shared.items()
                if name in free
            },
            image_prior=Quadratic(0.0, torch.zeros_like, lambda slopes: slopes / self.prior.curvature),
            priors=PRIORS,
            weights=(1 + FLOOR) / (residuals.square().mean(1) + FLOOR),
            penalty=lambda images: self.prior(images[0]),
        )

    def _settle(self, fits: Fits) -> Fits:
        """With no iterations, only the poses move."""
        return self.context.step("refining", Fits, lambda: self._fitted(fits, POSES, STEPS, 0))[0]

    def _fitted(
        self, fits: Fits, free: Collection[str], steps: int, iterations: int, weights: Tensor | None = None
    ) -> tuple[Fits, Tensor]:
        """`weights` (S, K) fix the strips' noise levels, as `variance` over theirs. A weight of 0 holds a strip out."""

        def linearised(unknowns: Unknowns) -> Linearisation:
            linear = self.linearised(fits, unknowns, free)
            return linear if weights is None else replace(linear, weights=weights.flatten())

        unknowns = fit(linearised, self.unknowns(fits), steps, iterations)
        fits = replace(_at(fits, unknowns), images=self.section.images(unknowns.image[0]))
        costs = (1 + FLOOR) * (self.misfits(fits) / self.variance + FLOOR).log().sum(1, dtype=torch.float64)
        return fits, costs * (self.rows.size / 2) + self.prior(unknowns.image[0])

    def unknowns(self, fits: Fits) -> Unknowns:
        own = {name: getattr(fits, name).flatten() for name in POSES} | {"smears": fits.smears.flatten().square()}
        shared = {"twists": fits.twists.log(), "centres": fits.centres.flatten()}
        return Unknowns(self.section.coefficients(fits.images)[None], own, shared)

    def _views(self, fits: Fits) -> Linear:
        """From harmonics to the strips' templates (S, K, 2, X, Q), in units of the noise."""
        groups, gains = len(self.rows.places), fits.gains[..., None, None, None] / math.sqrt(self.variance)
        angles, smears = fits.view_angles(self.rows.places).flatten(1), fits.smears.repeat_interleave(groups, 1)
        views = self.section.views(angles, fits.twists / groups, smears)
        return lambda harmonics: (
            gains * views(harmonics * self.prior.transfer).unflatten(2, (-1, groups)).transpose(1, 2)
        )

    def _residuals(self, fits: Fits, unknowns: Unknowns) -> Tensor:
        """(S·K, D), with the strips moved onto the image's centre."""
        phases, (even, odd) = fits.offsets(self.rows.places)[..., None] * self._wavenumbers, self.rows.values.unbind(1)
        cos, sin = phases.cos(), phases.sin()
        moved = torch.stack([even * cos + odd * sin, odd * cos - even * sin], dim=2) / math.sqrt(self.variance)
        return (moved - self._views(fits)(self.section.harmonics(unknowns.image[0]))).flatten(2).flatten(0, 1)


def _at(fits: Fits, unknowns: Unknowns) -> Fits:
    """With the poses, twists and centres of `unknowns`."""
    own = {name: values.view_as(fits.angles) for name, values in unknowns.own.items()}
    own["smears"] = own["smears"].clamp_min(0).sqrt()
    return replace(fits, **own, twists=unknowns.shared["twists"].exp(), centres=unknowns.shared["centres"].view(-1, 2))
