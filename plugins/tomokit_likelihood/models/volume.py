"""Whole frames as the fit takes them: projections of a volume under a Gaussian prior, each from its own pose."""

import cmath
import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, max_pool3d, pad

from tomokit import Geometry, Operator, Problem
from tomokit.numerics import cosine_basis, resample
from tomokit_likelihood.engine.fit import Gaussian, Linearisation, Quadratic, Unknowns
from tomokit_likelihood.models.spectrum import SIGNIFICANCE, model_error, smooth
from tomokit_likelihood.motions import MOTIONS
from tomokit_likelihood.motions.motion import geometry_of
from tomokit_likelihood.motions.recorded import RecordedAngles

SPARE_SLICES = 0.05  # At each end, as a share of the width, for an object that goes on beyond the frame.
FAINT, MARGIN = 0.12, 0.02  # The object's rim against its peak, and the space around it against the width.
LEAST_VARIANCE = 1e-5  # Of the frames' differences: what the projector itself gets wrong.
VAGUE = 5.0  # Pixels at the rim: the spread of a prior that says next to nothing.
MEANS = {"axis": "across", "slant": "slants", "nod": "nods"}  # What all frames share, and of which coordinate.


@dataclass
class Frames:
    """A problem's frames as they were measured, binned to `width`. Poses count in the pixels before that binning.

    Shifts count across and along the axis. The shared parameter `beam` is the tangent of the cone's half angle.
    """

    problem: Problem
    width: int

    diameter: float
    """Of the cylinder that holds the object, before binning."""

    steepest: float
    """How far a ray may stray from its slice for each pixel from the axis."""

    _projected: tuple[Unknowns, Operator] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        assert self.problem.stack is not None
        self.stack, device = self.problem.stack, self.problem.device
        self.ratio = self.width / self.stack.measured.shape[2]
        self.values = binned(self.stack.measured, self.ratio) / self.ratio  # This restores the noise's σ.
        (count, rows, width), lift = self.values.shape, self.ratio * float(self.stack.heights.abs().max())
        slices = rows + 2 * math.ceil(width * (SPARE_SLICES + self.steepest / 2) + lift)
        while pow(2 * 3 * 5 * 7 * 11, 12, slices):  # Its transform is slow with any larger factor.
            slices += 2
        self.shape, self.differences = (slices, width, width), float(self.values.var(0).mean())
        self.cosines = cosine_basis(rows, device), cosine_basis(width, device)
        self.rings = torch.hypot(
            torch.arange(rows, device=device)[:, None] * (width / rows), torch.arange(width, device=device)
        )
        self.rings = self.rings.round().long().clamp_max(width - 1)
        spectrum = self.problem.instrument.spectrum(self.stack.measured.shape[2], device)[:width]
        self.noise = self.problem.sigma**2 * spectrum + LEAST_VARIANCE * self.differences

        axis = torch.arange(width, device=device) - (width - 1) / 2
        self.support = (torch.hypot(axis[:, None], axis) <= self.ratio * self.diameter / 2).float()
        across = torch.hypot(torch.fft.fftfreq(width, device=device)[:, None], torch.fft.rfftfreq(width, device=device))
        shells = torch.hypot(torch.fft.fftfreq(slices, device=device)[:, None, None], across)
        self.shells = (2 * width * shells).round().long().clamp_max(width - 1)
        least = SIGNIFICANCE * self.noise / math.sqrt(count * rows) + 1e-8 * self.differences
        self.powers = (self._ring_means(self._modes(self.values).square().mean(0)) - self.noise).maximum(least)
        self.information = count / (math.pi * across + 1 / width)

    def geometry(self, unknowns: Unknowns, aligned: bool = False) -> Geometry:
        """Within the measured frames or, if `aligned`, within those that preparation proposed."""
        own, stack = dict(unknowns.own), self.stack
        for name in ("across", "down", "slants", "nods"):
            own.setdefault(name, torch.zeros_like(own["angles"]))
        for name in unknowns.shared.keys() & MEANS:
            own[MEANS[name]] = own[MEANS[name]] + unknowns.shared[name]
        own["slants"] = own["slants"] - aligned * stack.slants
        # Places are column + i·row, so an anticlockwise slant s multiplies by exp(−i·s).
        centres = torch.complex(own["across"] + stack.offsets, own["down"]) * (-1j * own["slants"]).exp()
        own["across"], own["down"] = centres.real - stack.offsets, centres.imag - aligned * stack.heights
        tangent = float(unknowns.shared.get("beam", 0))
        return geometry_of(own, stack.measured.shape[2] / 2 / tangent if tangent else math.inf)

    def slanted(self, unknowns: Unknowns, turn: float) -> Unknowns:
        """With the axis turned further within the frames, about the points where the volume's centre is projected."""
        own, shared, rest = unknowns.own, unknowns.shared, 0 * unknowns.own["angles"]
        centres = torch.complex(self.stack.offsets + shared["axis"] + own.get("across", rest), own.get("down", rest))
        centres = centres * cmath.exp(1j * turn) - self.stack.offsets
        moved = {"across": centres.real - centres.real.mean(), "down": centres.imag}
        shared = shared | {"axis": centres.real.mean()[None], "slant": shared["slant"] + turn}
        return Unknowns(unknowns.image, {name: moved.get(name, values) for name, values in own.items()}, shared)

    def projection(self, geometry: Geometry) -> Operator:
        return self.problem.volume_projector.at(geometry.zoomed(self.ratio), self.shape, self.values.shape[1:])

    def templates(self, unknowns: Unknowns) -> Tensor:
        """(L, rows, width)."""
        return self._operator(unknowns)(unknowns.image[0]) * self._gains(unknowns)

    def linearised(self, unknowns: Unknowns, free: frozenset[str] | None = None) -> Linearisation:
        """In the parameters that are `free`, or in all. The noise and the spreads of the motions are found anew."""
        free = frozenset([*unknowns.own, *unknowns.shared]) if free is None else free
        templates, project, gains = self.templates(unknowns), self._operator(unknowns), self._gains(unknowns)
        modes = self._modes(self.values - templates)
        # Real frames miss any model by more than their noise, most of all at low frequencies.
        variance = smooth(self._ring_means(modes.square()).median(0).values, 4).maximum(self.noise)
        variance = variance if unknowns.image.any() else self.noise.clamp_min(0.03 * self.differences)
        whitening = variance.rsqrt()[self.rings]

        def whitened(frames: Tensor) -> Tensor:
            return (self._modes(frames) * whitening).flatten(-2)

        def adjoint(vectors: Tensor) -> Tensor:
            frames = self.cosines[0] @ (vectors.unflatten(-1, whitening.shape) * whitening) @ self.cosines[1].T
            return self.support * torch.stack([project.T(each * gains) for each in frames])

        # By the slice theorem, a frame's power at a frequency is `width` times the volume's.
        precision = (self.width * self.support.mean() / self.powers)[self.shells]
        inverse = 1 / (self.information / variance[self.shells] + precision)
        residuals, slopes = (modes * whitening).flatten(1), self._derivatives(unknowns, templates, free)
        misfits = residuals.square().mean(1)
        linear = Linearisation(
            unknowns=unknowns,
            residuals=residuals,
            residuals_at=lambda other: whitened(self.values - self.templates(other)),
            by_image=Operator(
                lambda volumes: whitened(torch.stack([project(each) * gains for each in volumes])), adjoint
            ),
            by_own={name: whitened(slopes[name]) for name in unknowns.own if name in free},
            by_shared={name: whitened(slopes[MEANS.get(name, name)])[None] for name in unknowns.shared if name in free},
            image_prior=Quadratic(0.0, lambda x: self._filtered(x, precision), lambda x: self._filtered(x, inverse)),
            priors={name: Gaussian(0.0, VAGUE * MOTIONS[name].unit(self.problem)) for name in MOTIONS},
            model_error=model_error(variance, self.noise)[self.rings].flatten(),
            normalisation=-float(whitening.log().sum()),
            weights=(2 * misfits.median() / misfits).clamp_max(1),
        )
        if not linear.by_own:
            return linear
        priors = {}
        for name, posterior in linear.own_posteriors().items():
            if motion := MOTIONS.get(name):
                spread, _ = motion.spread(posterior, VAGUE * motion.unit(self.problem))
                priors[name] = Gaussian(0.0, max(spread, motion.negligible * motion.unit(self.problem) / 4))
        linear, recorded = replace(linear, priors=priors), RecordedAngles.of(self.problem)
        return linear if recorded is None else recorded.imposed(linear)

    def confined(self, unknowns: Unknowns) -> Unknowns:
        """Shrinks the support to the surroundings of what the volume shows, and keeps that part of it.

        With less room, a volume learns less of the frames' misplacement by heart.
        """
        blurred = avg_pool3d(unknowns.image, 3, 1, 1).abs()
        level = FAINT * blurred.flatten().topk(1 + blurred.numel() // 200).values[-1]
        reach = 1 + round(MARGIN * self.width)
        self.support = self.support * max_pool3d((blurred >= level).float(), 2 * reach + 1, 1, reach)[0]
        return replace(unknowns, image=unknowns.image * self.support)

    def regridded(self, unknowns: Unknowns) -> Unknowns:
        """With a coarser volume on this one's grid. Finer frames are fainter, and their rays cross more voxels."""
        volume, (slices, size, _) = unknowns.image[0], self.shape
        ratio = size / volume.shape[2]
        covered = slices + 2 * round((ratio * len(volume) - slices) / 2)
        finer = resample(resized(volume, size, size).permute(1, 2, 0), covered) / ratio**2
        return replace(unknowns, image=pad(finer, [(slices - covered) // 2] * 2).permute(2, 0, 1)[None] * self.support)

    def _derivatives(self, unknowns: Unknowns, templates: Tensor, free: frozenset[str]) -> dict[str, Tensor]:
        """(L, rows, width) each, for the coordinates that the `free` parameters move."""
        if not free:
            return {}
        geometry, volume = self.geometry(unknowns), unknowns.image[0]
        moved = {"across", "down", *(MEANS.get(name, name) for name in free - {"gains", "beam"})}
        names = sorted(moved) + ["curvature"] * ("beam" in free)
        found = self.problem.volume_projector.derivatives(
            geometry.zoomed(self.ratio), volume, templates.shape[1:], names
        )
        slopes = dict(zip(names, found * self._gains(unknowns), strict=True)) | {"gains": templates}
        right, below = self.ratio * slopes["across"], self.ratio * slopes["down"]
        slants, across, down = (
            each[:, None, None] for each in (geometry.slants, geometry.across + self.stack.offsets, geometry.down)
        )
        slopes |= {
            "across": slants.cos() * right - slants.sin() * below,
            "down": slants.sin() * right + slants.cos() * below,
        }
        if "slants" in slopes:  # The shifts turn with the axis.
            slopes["slants"] = slopes["slants"] + down * right - across * below
        if "beam" in free:
            slopes["beam"] = slopes["curvature"] * (2 / self.width)
        return slopes

    def _operator(self, unknowns: Unknowns) -> Operator:
        """The last one is kept, since a step that is accepted is linearised at once."""
        if self._projected is None or self._projected[0].own is not unknowns.own:
            self._projected = unknowns, self.projection(self.geometry(unknowns))
        return self._projected[1]

    def _gains(self, unknowns: Unknowns) -> Tensor | float:
        return unknowns.own["gains"].exp()[:, None, None] if "gains" in unknowns.own else 1.0

    def _modes(self, frames: Tensor) -> Tensor:
        return self.cosines[0].T @ frames @ self.cosines[1]

    def _ring_means(self, powers: Tensor) -> Tensor:
        """(..., rows, width) → (..., width), at each half cycle across the width."""
        sums = powers.new_zeros(*powers.shape[:-2], self.width).index_add_(-1, self.rings.flatten(), powers.flatten(-2))
        return sums / self.rings.flatten().bincount(minlength=self.width).clamp_min(1)

    def _filtered(self, volumes: Tensor, gains: Tensor) -> Tensor:
        return self.support * torch.fft.irfftn(torch.fft.rfftn(volumes, self.shape) * gains, self.shape)


def binned(frames: Tensor, ratio: float) -> Tensor:
    return resized(frames, round(ratio * frames.shape[1]), round(ratio * frames.shape[2]))


def resized(frames: Tensor, rows: int, width: int) -> Tensor:
    return resample(resample(frames, width).mT, rows).mT.contiguous()
