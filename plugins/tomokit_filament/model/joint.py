"""The likelihood with one pose for each strip, which is fitted together with the image."""

from dataclasses import replace

import torch
from torch import Tensor

from tomokit_filament.model.batches import Fits
from tomokit_filament.model.section import Prior, Section
from tomokit_filament.preparation.strips import Rows, wavenumbers
from tomokit_likelihood.toolkit import minimise

FLOOR = 0.1  # Of the expected misfit. It keeps an image from gaining without end by learning one strip by heart.
OFF_AXIS = 0.3  # How far, in radii, the centroid is expected to lie from the axis of the twist.


class Joint:
    """Each strip has its own unknown noise level, so its D values cost D/2 · log(misfit). Junk then weighs little."""

    def __init__(self, section: Section, rows: Rows, variance: float, order: int = 1) -> None:
        self.section, self.rows, self.variance, self.order = section, rows, variance, order
        self.prior = Prior(section, rows, len(rows.values), variance, order)
        self._wavenumbers = wavenumbers(section.size, rows.values.device)

    def fit(self, fits: Fits, evaluations: int, moving: set[str], weights: Tensor | None = None) -> tuple[Fits, Tensor]:
        """The improved fits and their costs (S,). `moving` has any of "images", "sweeps" and "poses".

        `weights` (S, K) fix the strips' noise levels, as `variance` over theirs. A weight of 0 holds a strip out.
        """
        coefficients, count = self.section.coefficients(fits.images), len(self.rows.values)
        fixed, values = self._harmonics(coefficients), self.rows.values[0].numel()
        scales = self._pose_curvatures(fixed).rsqrt()
        angle, shift, slope, *_ = scales.unbind(1)
        stretch = ("sweeps" in moving) * angle * slope / shift / fits.sweeps / count**0.5
        bend = fits.sweeps.square().clamp_max(4) / 27  # How far a unit circle departs from a line within a strip.
        off_axis = self.order == 1 and {"images", "poses"} <= moving
        circling = off_axis * (count / 2 * (bend / shift) ** 2 + OFF_AXIS**-2).rsqrt()
        image_scale, pose_scales = ("images" in moving) * self.prior.curvature.rsqrt(), ("poses" in moving) * scales

        def unpack(point: Tensor) -> tuple[Tensor, Fits]:
            image, sweep, centre, poses = point.split([coefficients.shape[1], 1, 2, 5 * count], dim=1)
            angles, shifts, slopes, gains, smears = (poses.view(-1, 5, count) * pose_scales[..., None]).unbind(1)
            return coefficients + image * image_scale, replace(
                fits,
                sweeps=fits.sweeps * (sweep[:, 0] * stretch).clamp(-1, 1).exp(),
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
            priors, harmonics = self.prior(*self.section(moved)) if "images" in moving else (0, fixed)
            misfits = self._residuals(harmonics, poses).square().mean((1, 3, 4)) / self.variance
            costs = (1 + FLOOR) * (misfits + FLOOR).log() if weights is None else weights * misfits
            costs = costs.sum(1, dtype=torch.float64) * (values / 2)
            costs = costs + priors + poses.centres.square().sum(1) / (2 * OFF_AXIS**2)
            return costs.detach(), torch.autograd.grad(costs.sum(), point)[0]

        point, costs = minimise(
            objective, fits.angles.new_zeros(len(fits), len(image_scale) + 3 + 5 * count), evaluations
        )
        moved, poses = unpack(point)
        return replace(poses, images=self.section(moved)[0]), costs

    def misfits(self, fits: Fits) -> Tensor:
        """(S, K): each strip's mean squared residual, which is its variance if it fits."""
        return self._residuals(self._harmonics(self.section.coefficients(fits.images)), fits).square().mean((1, 3, 4))

    def angle_uncertainty(self, fit: Fits) -> Tensor:
        """(K,): each angle's standard deviation under the first of `fit`, if its image is right."""
        curvature = self._pose_curvatures(self._harmonics(self.section.coefficients(fit.images[:1])))[0, 0]
        return (self.misfits(fit[:1])[0] / (self.variance * curvature)).sqrt()

    def _harmonics(self, coefficients: Tensor) -> Tensor:
        return self.prior(*self.section(coefficients))[1]

    def _residuals(self, harmonics: Tensor, fits: Fits) -> Tensor:
        """(S, 2, K, X, Q), with the strips moved onto the image's centre."""
        places = self.rows.places
        views = self.section.views(
            harmonics,
            fits.view_angles(places).flatten(1),
            fits.sweeps / len(places),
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
