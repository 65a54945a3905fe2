"""The numbers that a verdict rests on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomokit.assessment.halves import Halves
from tomokit.assessment.patterns import Pattern
from tomokit.assessment.views import Views, centred_chunks
from tomokit.interfaces import Estimate, Problem
from tomokit.numerics import align_angles, histogram, image_gradient, wrap

SURVEYED_CHUNKS = 5
SAME_ANGLE = math.radians(10)  # Independent starts are coarse, and may still be warped by this much.
SECTORS = 12
SYMMETRIES = (2, 3, 5, 7)  # Any other order is a multiple of one of these, or nearly round.
STRAYS = 0.002  # So small a share of the angles never fills a gap.
THIN, SPARSE = 0.1, math.radians(8)  # Nor do views with less than this share of the mean density, and so far apart.
OUTLINE = 0.1  # Of the peak.


@dataclass(frozen=True)
class Variation:
    """How much the projections differ from one another."""

    contrast: float
    """The variance in the direction where they differ most, against the most that noise would give any direction."""

    odd_contrast: float
    """The same for the projections' odd parts, which a half-turn symmetry leaves to noise alone."""

    variance: float
    """For each detector pixel, less the noise's."""

    share: float
    """`variance` against the mean projection's mean square."""

    moment_share: float
    """The share of `variance` that lies in the projections' first, second and fourth moments.

    These hold angular orders 1, 2 and 4 only, so they are the same in all views of an object of any odd symmetry."""

    moment_share_error: float
    """What noise puts in `moment_share`, as a standard deviation."""

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "Variation":
        chunks = zip(range(SURVEYED_CHUNKS), centred_chunks(problem, estimate), strict=False)
        rows = torch.cat([rows[angles.isfinite()] for _, (rows, angles) in chunks])
        count, width = rows.shape
        deviations, noise = rows - rows.mean(0), problem.sigma**2
        variances = torch.linalg.eigvalsh((deviations.T @ deviations).double()) / max(1, count - 1)
        edge = noise * (1 + math.sqrt(width / max(1, count))) ** 2  # Marchenko and Pastur's.
        # The second estimate holds up where the noise level is a little too high.
        variance = max(float(variances.mean()) - noise, float((variances - edge).clamp_min(0).mean()), 1e-30)
        odd = (rows - rows.flip(1)).double() / 2
        odd_edge = noise * (1 + math.sqrt(width / (2 * count))) ** 2
        polynomials = torch.linalg.qr(torch.linalg.vander(torch.linspace(-1, 1, width, device=rows.device), N=5)).Q
        moments = float((deviations @ polynomials[:, [1, 2, 4]]).square().sum()) / max(1, count - 1) - 3 * noise
        return cls(
            contrast=float(variances[-1]) / (edge + 1e-30),
            odd_contrast=float(torch.linalg.eigvalsh(odd.T @ odd)[-1]) / count / (odd_edge + 1e-30),
            variance=variance,
            share=variance / (float(rows.mean(0).square().mean()) + 1e-30),
            moment_share=moments / (width * variance),
            moment_share_error=noise * math.sqrt(6 / count) / (width * variance),
        )


def agreement(estimate: Estimate, uncertainty: Tensor) -> float:
    """The share of the angles, modulo π, on which the closest of the independent starts agrees.

    Each direction counts alike, or a few crowded ones would hide a dispute about all the rest.
    """
    assert estimate.angles is not None
    shares, folds = [0.0], math.lcm(2, estimate.symmetry)
    for start in () if estimate.rivals is None else estimate.rivals:
        both = (start + estimate.angles).isfinite()
        if both.any():
            theirs, ours = folds * start[both], folds * estimate.angles[both]
            sign, offset = align_angles(theirs, ours)
            gaps = wrap(sign * theirs + offset - ours).abs() / 2
            close = gaps < (folds * uncertainty[both]).clamp(SAME_ANGLE, 2.5 * SAME_ANGLE)
            counts = histogram(ours, SECTORS)
            weights = 1 / counts.clamp_min(counts.mean() / 5)[(ours * (SECTORS / math.tau)).round().long() % SECTORS]
            shares.append(float(weights[close].sum() / weights.sum()))
    return max(shares)


def shared_angle_error(halves: Halves, patterns: list[Pattern], views: Views) -> float:
    """In radians: the error that neighbouring angles have in common, which no one projection can show.

    Noise bends the image and the angles together, and each half differently. Whatever the model lacks bends them too,
    by about as much as would hide a pattern of the size that is left.
    """
    unexplained = max(pattern.size for pattern in patterns) / float(views.speed.median().square() + 1e-30)
    return math.sqrt(float(halves.warps.square().mean()) + unexplained)


def bend(problem: Problem, estimate: Estimate) -> float:
    """The hardening times about the thickest path."""
    instrument = problem.instrument
    if not instrument.hardening or instrument.sampling.mixed:
        return 0.0
    assert estimate.image is not None
    thickest = max(float(estimate.image.sum(axis).max()) for axis in range(2))
    return thickest * instrument.hardening / instrument.sampling.scale


def radius_of_detail(image: Tensor) -> float:
    """The root-mean-square distance of the image's edges from its centre, in pixels."""
    edges, axis = (
        image_gradient(image).square().sum(-3),
        torch.arange(len(image), device=image.device) - (len(image) - 1) / 2,
    )
    return math.sqrt(float((edges.sum(0) + edges.sum(1)) @ axis.square() / (edges.sum() + 1e-30)))


def radius_of_object(image: Tensor) -> float:
    """The distance from the image's centre within which nearly all of it lies, in pixels."""
    axis = torch.arange(len(image), device=image.device) - (len(image) - 1) / 2
    radii = torch.hypot(axis[:, None], axis)[image.abs() >= OUTLINE * image.abs().flatten().quantile(0.99)]
    return min(float(radii.quantile(0.97)), len(image) / 2)


def widest_gap(angles: Tensor) -> tuple[float, float]:
    """Where the widest range of directions with next to no views begins, and its width, in radians modulo π.

    Views fill a gap only if they are dense enough to resolve anything, or if they are a fair share of all.
    """
    directions = (angles[angles.isfinite()] % math.pi).sort().values
    count, best = len(directions), (0.0, 0.0)
    for inside in range(min(count, 1 + max(int(STRAYS * count), int(math.pi / SPARSE)))):
        widths = torch.cat([directions[inside + 1 :], directions[: inside + 1] + math.pi]) - directions
        width = float(widths.max())
        if inside <= max(STRAYS * count, min(THIN * count * width / math.pi, width / SPARSE)):
            best = float(directions[widths.argmax()]), width
    return best


def asymmetries(halves: Halves, imposed: int) -> dict[int, tuple[float, float]]:
    """For a mirror (1) and each multiple of the `imposed` order: the energy that breaks that symmetry, against the
    noise's in the same part, and against all that differs from a round image."""
    mean, noise = halves.mean, halves.noise
    angular = mean.within(mean.orders != 0).rings.sum()
    parts = {
        order: [each.within(mean.orders % order != 0).rings.sum() for each in (mean, noise)]
        for order in (imposed * factor for factor in SYMMETRIES)
    }
    parts[1] = [(mean - mean.mirrored().turned_to(mean)).rings.sum() / 4, noise.rings.sum() / 2]
    return {
        order: (float(broken / (error + 1e-30)), float(broken / (angular + 1e-30)))
        for order, (broken, error) in parts.items()
    }


def moment_determinant(views: Views) -> float:
    """Basu and Bresler's determinant, in units of the object's size.

    As often printed it lacks a factor of 2 on the mixed moment, without which it would change as the image turns.
    It vanishes when the centre of mass lies on a principal axis. Then moments up to the second cannot tell θ from −θ.
    """
    count, width = views.table.shape
    positions = torch.arange(width, device=views.table.device) - (width - 1) / 2
    moments = torch.fft.rfft(views.table.double() @ torch.linalg.vander(positions.double(), N=3), dim=0) / count
    mass, first, second, size = moments[0, 0].real, moments[1, 1], moments[2, 2], moments[0, 2].real
    return float((8 * first.square() * second.conj()).imag.abs() / (mass * size.square()).abs().clamp_min(1e-30))
