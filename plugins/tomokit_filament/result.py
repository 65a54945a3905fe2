"""Solutions at full resolution as one Result, in the input's units and its order of classes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample

from tomokit import Exhibit, Finding, Result
from tomokit.numerics import histogram
from tomokit_filament.averages import Averages, Outline, centred, resized
from tomokit_filament.context import Context
from tomokit_filament.model import Candidates, Fits, Section
from tomokit_filament.options import ANGSTROM, FilamentOptions
from tomokit_filament.refinement import TEMPERATURE, Refinement
from tomokit_filament.search import STAGES, StripMixture
from tomokit_filament.solution import Solution
from tomokit_filament.strips import Strips, wavenumbers

STRETCHES = (0.5, 0.6, 0.7, 0.8, 0.87, 0.94, 1.0, 1.06, 1.15, 1.25, 1.45, 1.7, 2.0)  # Of the crossover distance.

BINS = 120
FRC_THRESHOLD = 0.5  # The halves share their poses and their prior, so the usual 1/7 would flatter them.
SEVERITY = ("failed", "doubtful", "reliable")

TILE = 128  # Pixels along a picture.
SURROUND = 1.3  # The half width that is shown, in radii.


@dataclass(frozen=True, kw_only=True)
class Finished(Solution):
    """Its `fit` is at full size, while its misfits are still those of the working size."""

    angle_uncertainty: Tensor
    """(K,) radians."""

    frc: Tensor
    """(Q,): between the images of two halves of the strips, at the wavenumbers of their modes."""

    profile: Tensor
    """(2, points): crossover distances in pixels, and the best log-likelihood at each against the greatest."""

    free_crossover: float
    """In pixels: where the crossover goes if it is let, even though it was given."""

    @property
    def masses(self) -> Tensor:
        """(K,): the sum across each class average, where the image's own mass is 1."""
        return self.strips.outline.gains * self.fit.gains[0]


def finish(context: Context, solution: Solution) -> Finished:
    strips, order = solution.strips, solution.order
    excess = float((solution.held_out / solution.rows.variances).median())
    coarse = Refinement(context, strips, solution.twist, order)
    fine = Refinement(context, strips, solution.twist, order, strips.size, excess)
    fit, _ = fine.fit(solution.fit)
    free = fit if context.crossover is None else coarse.fit(solution.fit, free=True)[0]
    frc = _ring_correlation(fine, fit)
    final = replace(fit, images=_filtered(fine.section, fit.images, frc))
    return Finished(
        **vars(replace(solution, fit=final)),
        angle_uncertainty=fine.angle_uncertainty(fit),
        frc=frc,
        profile=_profile(coarse, solution),
        free_crossover=strips.crossover(float(free.twists[0])),
    )


def _ring_correlation(refinement: Refinement, fit: Fits) -> Tensor:
    """By the slice theorem, a ring of the image's spectrum is one mode of its projections."""
    section, half = refinement.section, refinement.folds(fit, 2)
    if len(half) < 2:
        return fit.twists[:0]
    halves = refinement.from_some(fit, torch.stack([half == 0, half == 1]))
    amplitudes = torch.where(section.orders > 0, 0.5, 1).sqrt()[:, None]
    harmonics = section.harmonics_of(halves.images) * amplitudes
    first, second = torch.view_as_real(harmonics).transpose(1, 2).flatten(2)
    return torch.cosine_similarity(first, second, dim=1)


def _filtered(section: Section, images: Tensor, frc: Tensor) -> Tensor:
    """Each ring weighted by its expected correlation with the truth, √(2·FRC / (1 + FRC)), as is usual in cryo-EM."""
    if not len(frc):
        return images
    weights = (2 * frc.clamp_min(0) / (1 + frc.clamp_min(0))).sqrt()
    rings = (section.basis.frequencies * section.size).long().clamp_max(len(frc))
    return section.images(section.coefficients(images) * torch.cat([weights, weights.new_zeros(1)])[rings])


def _profile(refinement: Refinement, solution: Solution) -> Tensor:
    mixture = StripMixture(refinement.section, refinement.rows, TEMPERATURE, solution.order)
    stretches = solution.fit.twists.new_tensor(STRETCHES)
    starts = Candidates(solution.fit.images.expand(len(stretches), -1, -1), solution.twist / stretches)
    _, costs = refinement.context.step("validating", Candidates, lambda: mixture.fit(starts, STAGES[-1][2], False))
    return torch.stack([solution.crossover * stretches, (costs.min() - costs).float()])


def assemble(
    polymorphs: list[Finished], findings: list[Finding], count: int, pixel: float, options: FilamentOptions
) -> Result:
    """For an input of `count` frames with `pixel` ångströms."""

    def for_each_frame(value: Callable[[Finished], Tensor], missing: float = math.nan) -> NDArray[np.float64]:
        values = np.full(count, missing)
        for each in polymorphs:
            values[_array(each.members)] = _array(value(each))
        return values

    first, strips = polymorphs[0], polymorphs[0].strips
    places = centred(strips.averages.box, first.frc.device)
    images = np.stack([_array(cross_sections(each.fit, each.strips, each.order, places)[0]) for each in polymorphs])
    pmfs, classes = np.stack([_pmf(each) for each in polymorphs]), np.full(count, -1)
    for index, each in enumerate(polymorphs):
        classes[_array(each.members)] = index
    frequencies = (np.arange(len(first.frc), dtype=np.float32) + 0.5) / np.float32(2 * strips.outline.radius)
    resolved = int((first.frc > FRC_THRESHOLD).cumprod(0).sum())
    misfits = for_each_frame(lambda each: each.misfits.sqrt() / each.misfits.sqrt().median())
    findings = sorted(findings, key=lambda finding: SEVERITY.index(finding.verdict))
    result = Result(
        image=images[0],
        angles=for_each_frame(lambda each: each.fit.angles[0]) % (2 * math.pi),
        pmf=pmfs[0],
        verdict=findings[0].verdict,
        findings=tuple(findings),
        solver="filament",
        sigma=float((strips.noise.levels.median() * strips.noise.spectrum.mean()).sqrt()),
        pixel_size=pixel * ANGSTROM,
        pixel_unit="m",
        angle_uncertainty=for_each_frame(lambda each: each.angle_uncertainty).astype(np.float32),
        residuals=misfits.astype(np.float32),
        frc_frequencies=frequencies,
        frc=_array(first.frc),
        resolution=float(1 / frequencies[resolved - 1]) if resolved else math.nan,
        frc_threshold=FRC_THRESHOLD,
        shifts=for_each_frame(lambda each: twist_axes(each).shifts),
        symmetry=first.order,
        crossover=first.crossover * pixel * ANGSTROM,
        details={
            "polarities": for_each_frame(lambda each: each.fit.polarities[0], 0),
            "rolls": for_each_frame(lambda each: twist_axes(each).rolls),
            "gains": for_each_frame(lambda each: each.masses / each.masses.abs().median()),
            "smears": for_each_frame(lambda each: each.fit.smears[0]),
            "crossovers": np.array([each.crossover * pixel * ANGSTROM for each in polymorphs]),
            "twists": np.array([options.twist(each.crossover * pixel) for each in polymorphs]),
            "rise": np.array(options.rise * ANGSTROM),
            "symmetries": np.array([each.order for each in polymorphs]),
        },
    )
    return replace(result, images=images, classes=classes, pmfs=pmfs) if len(polymorphs) > 1 else result


def _pmf(finished: Finished) -> NDArray[np.float64]:
    """Of the views of all the columns."""
    angles = finished.fit.view_angles(centred(4 * BINS, finished.frc.device) / (4 * BINS))
    counts = _array(histogram(angles.flatten(), BINS)).astype(float)
    return counts / counts.sum()


def _array(values: Tensor) -> NDArray[Any]:
    return values.cpu().numpy()


def cross_sections(fits: Fits, strips: Strips, order: int, places: Tensor) -> Tensor:
    """(S, n, n): the images at these `places` (n,) from the axis of the twist, exactly symmetric, per input pixel."""
    radius, size = strips.outline.radius, 4 * fits.images.shape[-1]
    smooth = resized(fits.images, size)[:, None]
    x, y = places / radius - fits.centres[:, :1, None], places[:, None] / radius + fits.centres[:, 1:, None]
    total = torch.zeros_like(x + y)
    for angle in (2 * math.pi * turn / order for turn in range(order)):
        cos, sin = math.cos(angle), math.sin(angle)
        grid = torch.stack([x * cos - y * sin, x * sin + y * cos], dim=-1)
        total += grid_sample(smooth, grid, "bicubic", align_corners=False)[:, 0]
    return total * ((strips.outline.gains * fits.gains[0]).abs().median() / (order * radius**2))


def twist_axes(finished: Finished) -> Outline:
    """Where the axis of the twist lies in each class average."""
    fit, places = finished.fit, centred(32, finished.frc.device) / 32
    offsets = fit.offsets(places)[0] - torch.tensordot(fit.centres[0], fit.circling(places)[0], 1)
    return finished.strips.realigned(offsets.mean(1), offsets @ places / places.square().sum(), fit.gains[0]).outline


def comparisons(finished: Finished, section: Section, along: Tensor, across: Tensor) -> Tensor:
    """(K, 2, across, along): each class average, laid along x, and its reprojection. A column's mass is 1."""
    fit, strips = finished.fit, finished.strips
    outline, places = strips.outline, along / strips.length
    views = section.views(fit.view_angles(places).flatten(1), smears=fit.smears.repeat_interleave(len(along), 1))
    even, odd = views(section.harmonics_of(fit.images))[0].unflatten(1, (-1, len(along)))
    pictures = []
    for index, offsets in enumerate(fit.offsets(places)[0]):
        depths = across / outline.radius - offsets[:, None]
        phases = depths[..., None] * wavenumbers(section.size, along.device)
        modes = phases.cos() * even[index, :, None] + phases.sin() * odd[index, :, None]
        pictures.append(modes.sum(2) * (depths.abs() < 1) / outline.radius)
    modelled = outline.halo.apply(torch.stack(pictures), float(across[1] - across[0]))
    measured = strips.averages.sample(outline.rolls, outline.shifts, along, across) - outline.backgrounds[:, None, None]
    return torch.stack([measured / finished.masses[:, None, None], modelled], dim=1).mT


def polymorph_exhibits(finished: Finished, section: Section, pixel: float, prefix: str) -> Iterator[Exhibit]:
    """`pixel` is in ångströms, and `prefix` begins each title."""
    strips, fit, device = finished.strips, finished.fit, finished.frc.device
    step = strips.length / TILE
    along = centred(TILE, device) * step
    across = centred(round(2 * SURROUND * strips.outline.radius / step), device) * step
    order = (fit.angles[0] % torch.pi).argsort()
    yield Exhibit(
        f"{prefix}Classes and reprojections",
        "Each class average is laid along x, beside the projection of the twisted cross-section. "
        "They should differ only by noise. Classes are numbered from 1, as in RELION.",
        comparisons(finished, section, along, across)[order].flatten(0, 1).cpu().numpy(),
        tuple(label for place in finished.members[order].tolist() for label in (f"class {place + 1}", "reprojection")),
    )
    yield Exhibit(
        f"{prefix}Likelihood against the crossover",
        "The cross-section was fitted again at each distance. One sharp peak means that the classes fix the crossover.",
        (finished.profile * finished.profile.new_tensor([[pixel], [1]])).cpu().numpy(),
        ("crossover (Å)", "log-likelihood"),
    )
    if len(finished.alternatives):
        answers = [
            replace(each, images=resized(each.images, TILE)).of_strips(slice(1))
            for each in (fit, finished.alternatives)
        ]
        crossovers = [strips.crossover(twist) * pixel for each in answers for twist in each.twists.tolist()]
        deficits = ["chosen", *(f"{deficit:,.0f} less likely" for deficit in finished.deficits.tolist())]
        places = centred(TILE, device) * (2 * SURROUND * strips.outline.radius / TILE)
        yield Exhibit(
            f"{prefix}Rival answers",
            "Other optima that the search met, with their crossovers and how far their log-likelihoods fall short.",
            cross_sections(Fits.joined(answers), strips, 1, places).cpu().numpy(),
            tuple(f"{crossover:.0f} Å, {words}" for crossover, words in zip(crossovers, deficits, strict=True)),
        )


def junk_exhibit(averages: Averages, places: list[int]) -> Exhibit:
    pictures = resized(averages.pictures, TILE)
    return Exhibit(
        "Junk classes",
        "These fit no view of any cross-section that was found, and were left out.",
        (pictures / pictures.std((1, 2), keepdim=True)).cpu().numpy(),
        tuple(f"class {place + 1}" for place in places),
    )
