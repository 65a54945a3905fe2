"""Finished polymorphs as one Result, in the input's units and its order of classes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from tomokit import Exhibit, Finding, Result
from tomokit.numerics import histogram
from tomokit_filament.options import ANGSTROM, FilamentOptions
from tomokit_filament.output.rendering import column_masses, cross_sections, twist_axes
from tomokit_filament.preparation.averages import centred
from tomokit_filament.solving.finishing import Finished

BINS = 120
FRC_THRESHOLD = 0.5  # The halves share their poses and their prior, so the usual 1/7 would flatter them.
SEVERITY = ("failed", "doubtful", "reliable")


def assemble(
    polymorphs: list[Finished],
    count: int,
    pixel: float,
    options: FilamentOptions,
    *,
    findings: list[Finding],
    exhibits: list[Exhibit],
    notes: list[str],
    left_out: dict[int, str],
) -> Result:
    """For an input of `count` frames with `pixel` ångströms."""

    def for_each_frame(value: Callable[[Finished], Tensor], missing: float = math.nan) -> NDArray[np.float64]:
        values = np.full(count, missing)
        for each in polymorphs:
            values[_array(each.solution.members)] = _array(value(each))
        return values

    first, several = polymorphs[0], len(polymorphs) > 1
    strips = first.solution.strips
    places = centred(strips.averages.box, first.frc.device)
    images = np.stack(
        [_array(cross_sections(each.fit, each.solution.strips, each.solution.order, places)[0]) for each in polymorphs]
    )
    pmfs = np.stack([_pmf(each) for each in polymorphs])
    classes = np.full(count, -1)
    for index, each in enumerate(polymorphs):
        classes[_array(each.solution.members)] = index
    frequencies = (np.arange(len(first.frc), dtype=np.float32) + 0.5) / np.float32(2 * strips.outline.radius)
    resolved = int((first.frc > FRC_THRESHOLD).cumprod(0).sum())
    misfits = for_each_frame(lambda each: each.solution.misfits.sqrt() / each.solution.misfits.sqrt().median())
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
        shifts=for_each_frame(lambda each: twist_axes(each.fit, each.solution.strips).shifts),
        symmetry=first.solution.order,
        crossover=first.crossover * pixel * ANGSTROM,
        exhibits=tuple(exhibits),
        details={
            "polarities": for_each_frame(lambda each: each.fit.polarities[0], 0),
            "rolls": for_each_frame(lambda each: twist_axes(each.fit, each.solution.strips).rolls),
            "gains": for_each_frame(_gains),
            "smears": for_each_frame(lambda each: each.fit.smears[0].abs()),
            "crossovers": np.array([each.crossover * pixel * ANGSTROM for each in polymorphs]),
            "twists": np.array([options.twist(each.crossover * pixel) for each in polymorphs]),
            "rise": np.array(options.rise * ANGSTROM),
            "symmetries": np.array([each.solution.order for each in polymorphs]),
        },
        left_out=dict(sorted(left_out.items())),
        notes=tuple(notes),
    )
    return replace(result, images=images, classes=classes, pmfs=pmfs) if several else result


def _gains(finished: Finished) -> Tensor:
    masses = column_masses(finished.fit, finished.solution.strips)
    return masses / masses.abs().median()


def _pmf(finished: Finished) -> NDArray[np.float64]:
    """Of the views of all the columns."""
    angles = finished.fit.view_angles(centred(4 * BINS, finished.frc.device) / (4 * BINS))
    counts = _array(histogram(angles.flatten(), BINS)).astype(float)
    return counts / counts.sum()


def _array(values: Tensor) -> NDArray[Any]:
    return values.cpu().numpy()
