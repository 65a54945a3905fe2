"""The fit of a cross-section with one pose for each strip, and its test on strips that it never saw."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit_filament.context import Context
from tomokit_filament.model import POSES, Candidates, Fits, Section, SectionPrior
from tomokit_filament.search import STAGES, StripMixture
from tomokit_filament.strips import Rows, Strips, wavenumbers
from tomokit_likelihood.toolkit import minimise

FLOOR = 0.1  # Of the expected misfit. It keeps an image from gaining without end by learning one strip by heart.
OFF_AXIS = 0.3  # How far, in radii, the centroid is expected to lie from the axis of the twist.

WORKING_SIZE, TEMPERATURE, _ = STAGES[-1]
LEAST_NOISE = 5e-5  # Of the spread. Cleaner data are still no exact projections of the model's images.
FOLDS = 6
SETTLING, FITTING, FINISHING = 12, 40, 50  # Evaluations: for poses alone, at the working size, and at full size.


class Joint:
    """Each strip has its own unknown noise level, so its D values cost D/2 · log(misfit). Junk then weighs little."""

    def __init__(self, section: Section, rows: Rows, variance: float, order: int = 1) -> None:
        self.section, self.rows, self.variance, self.order = section, rows, variance, order
        self.prior = SectionPrior(section, rows, len(rows.values), variance, order)
        self._wavenumbers = wavenumbers(section.size, rows.values.device)

    def fit(self, fits: Fits, evaluations: int, moving: set[str], weights: Tensor | None = None) -> tuple[Fits, Tensor]:
        """The improved fits and their costs (S,). `moving` has any of "images", "twists" and "poses".

        `weights` (S, K) fix the strips' noise levels, as `variance` over theirs. A weight of 0 holds a strip out.
        """
        coefficients, count = self.section.coefficients(fits.images), len(self.rows.values)
        fixed, values = self._harmonics(coefficients), self.rows.values[0].numel()
        scales = self._pose_curvatures(fixed).rsqrt()
        angle, shift, slope, *_ = scales.unbind(1)
        stretch = ("twists" in moving) * angle * slope / shift / fits.twists / count**0.5
        bend = fits.twists.square().clamp_max(4) / 27  # How far a unit circle departs from a line within a strip.
        off_axis = self.order == 1 and {"images", "poses"} <= moving
        circling = off_axis * (count / 2 * (bend / shift) ** 2 + OFF_AXIS**-2).rsqrt()
        image_scale, pose_scales = ("images" in moving) * self.prior.curvature.rsqrt(), ("poses" in moving) * scales

        def unpack(point: Tensor) -> tuple[Tensor, Fits]:
            image, twist, centre, poses = point.split([coefficients.shape[1], 1, 2, 5 * count], dim=1)
            angles, shifts, slopes, gains, smears = (poses.view(-1, 5, count) * pose_scales[..., None]).unbind(1)
            return coefficients + image * image_scale, replace(
                fits,
                twists=fits.twists * (twist[:, 0] * stretch).clamp(-1, 1).exp(),
                angles=fits.angles + angles,
                shifts=fits.shifts + shifts,
                slopes=fits.slopes + slopes,
                gains=fits.gains * gains.clamp(-2, 2).exp(),
                smears=fits.smears + smears,
                centres=fits.centres + centre * circling[:, None],
            )

        @torch.enable_grad()
        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            moved, poses = unpack(point)
            priors, harmonics = (self.prior(moved), self._harmonics(moved)) if "images" in moving else (0, fixed)
            misfits = self._residuals(harmonics, poses).square().mean((1, 3, 4)) / self.variance
            costs = (1 + FLOOR) * (misfits + FLOOR).log() if weights is None else weights * misfits
            costs = costs.sum(1, dtype=torch.float64) * (values / 2)
            costs = costs + priors + poses.centres.square().sum(1) / (2 * OFF_AXIS**2)
            return costs.detach(), torch.autograd.grad(costs.sum(), point)[0]

        point, costs = minimise(
            objective, fits.angles.new_zeros(len(fits), len(image_scale) + 3 + 5 * count), evaluations
        )
        moved, poses = unpack(point)
        return replace(poses, images=self.section.images(moved)), costs

    def misfits(self, fits: Fits) -> Tensor:
        """(S, K): each strip's mean squared residual, which is its variance if it fits."""
        return self._residuals(self._harmonics(self.section.coefficients(fits.images)), fits).square().mean((1, 3, 4))

    def angle_uncertainty(self, fit: Fits) -> Tensor:
        """(K,): each angle's standard deviation under the first of `fit`, if its image is right."""
        curvature = self._pose_curvatures(self._harmonics(self.section.coefficients(fit.images[:1])))[0, 0]
        return (self.misfits(fit[:1])[0] / (self.variance * curvature)).sqrt()

    def _harmonics(self, coefficients: Tensor) -> Tensor:
        return self.section.harmonics(coefficients) * self.prior.transfer

    def _residuals(self, harmonics: Tensor, fits: Fits) -> Tensor:
        """(S, 2, K, X, Q), with the strips moved onto the image's centre."""
        places = self.rows.places
        views = self.section.views(
            harmonics,
            fits.view_angles(places).flatten(1),
            fits.twists / len(places),
            fits.smears.repeat_interleave(len(places), 1),
        )
        views = views.unflatten(2, (-1, len(places))) * fits.gains[:, None, :, None, None]
        phases, (even, odd) = fits.offsets(places)[..., None] * self._wavenumbers, self.rows.values.unbind(1)
        cos, sin = phases.cos(), phases.sin()
        return torch.stack([even * cos + odd * sin, odd * cos - even * sin], dim=1) - views

    def _pose_curvatures(self, harmonics: Tensor) -> Tensor:
        """(S, 5): of the cost in a typical strip's angle, shift, slope, logarithm of the gain, and smear."""
        orders, places = self.section.orders[:, None], self.rows.places
        power = harmonics.abs().square() * torch.where(orders > 0, 0.5, 1) * (len(places) / self.variance)
        angle, shift = ((power * factor**2).sum((1, 2, 3)) for factor in (orders, self._wavenumbers[:, None]))
        return torch.stack([angle, shift, shift * places.square().mean(), power.sum((1, 2, 3)), angle / 2], dim=1) + 1


class Refinement:
    """The fits of some strips at one size, under one symmetry."""

    def __init__(
        self,
        context: Context,
        strips: Strips,
        twist: float,
        order: int = 1,
        size: int = WORKING_SIZE,
        excess: float = 1,
    ) -> None:
        """`excess` is by how much the misfit is known to exceed the noise. The prior then counts for more."""
        self.context, self.order, self.section = context, order, context.sections(min(size, strips.size))
        rows = strips.rows(self.section.size, twist)
        self.rows = replace(rows, variances=rows.variances + LEAST_NOISE * rows.spread)
        self.joint = Joint(self.section, self.rows, max(1, excess) * float(self.rows.variances.median()), order)

    def place(self, candidates: Candidates) -> Fits:
        """With each strip at its best pose, searched for over the whole turn."""
        placed = StripMixture(self.section, self.rows, TEMPERATURE, self.order).place(candidates)
        return self._settle(replace(placed, centres=candidates.centres) if isinstance(candidates, Fits) else placed)

    def fit(self, fits: Fits, evaluations: int = FITTING, free: bool = False) -> tuple[Fits, Tensor]:
        """Images, twists and poses together. With `free`, even a twist that was given may change."""
        moving = {"images", "poses"} | ({"twists"} if free or self.context.crossover is None else set())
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
