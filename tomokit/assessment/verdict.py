"""Gathering the evidence."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.assessment import findings
from tomokit.assessment.attribution import Cells, attribute
from tomokit.assessment.evidence import Assessment, worst_first
from tomokit.assessment.halves import Halves, in_plain_parts, parallel_views
from tomokit.assessment.measurements import (
    Variation,
    agreement,
    asymmetries,
    bend,
    moment_determinant,
    radius_of_detail,
    shared_angle_error,
    widest_gap,
)
from tomokit.assessment.patterns import Pattern, Sample
from tomokit.assessment.sampling import sample_of
from tomokit.assessment.spectra import Spectra
from tomokit.assessment.views import Posteriors, Views, least_misfit, residuals
from tomokit.errors import InputError
from tomokit.interfaces import Estimate, Finding, Problem
from tomokit.numerics import equivalent_angles, wrap


def assess(problem: Problem, estimate: Estimate) -> Assessment:
    """Judge a complete `estimate`: one with an image, angles and a PMF. Each further object is judged too."""
    objects = [estimate, *(replace(other, instrument=estimate.instrument) for other in estimate.others)]
    placed = torch.stack([each.angles.isfinite() for each in objects if each.angles is not None]).any(0)
    first, *others = (_assess_one(problem, each, 1 - float(placed.float().mean())) for each in objects)
    for number, other in enumerate(others, 1):
        # What is wrong with a rarer object leaves the commonest one standing.
        doubts = [finding for finding in other.findings if finding.verdict != "reliable"]
        doubts = [Finding("doubtful", f"Object {number}: {each.reason}", each.advice) for each in doubts]
        first = replace(
            first,
            findings=worst_first(dict.fromkeys([*first.findings, *doubts])),
            exhibits=(
                *first.exhibits,
                *(replace(each, title=f"Object {number}: {each.title}") for each in other.exhibits),
            ),
            residuals=np.fmin(first.residuals, other.residuals),
            angle_uncertainty=np.fmin(first.angle_uncertainty, other.angle_uncertainty),
        )
    return first


def _assess_one(problem: Problem, estimate: Estimate, left_out: float) -> Assessment:
    assert estimate.image is not None and estimate.angles is not None
    problem = problem.explained_by(estimate)
    views, variation = Views.of(problem, estimate.image), Variation.of(problem, estimate)
    whitened, known = views.whitened(problem.instrument), problem.angles is not None
    misfits = residuals(problem, estimate, whitened)
    misfit = float(misfits.nanmedian())
    noise = max(problem.sigma, misfit, 1e-6)
    posteriors = Posteriors.of(problem, estimate, whitened, noise)

    def assessment(found: Iterable[Finding]) -> Assessment:
        """Without what only the halves can tell."""
        return Assessment(
            findings=worst_first([*estimate.findings, *found]),
            residuals=_array(misfits),
            angle_uncertainty=_array(posteriors.deviations),
            frc_frequencies=_array(misfits[:0]),
            frc=_array(misfits[:0]),
            resolution=math.nan,
        )

    if not known and (no_signal := list(findings.on_variation(variation))):
        return assessment(no_signal)
    consistent = _consistent(problem, estimate, misfit, variation)
    found = list(findings.on_fit(misfit, problem.sigma, variation, 0.0 if known else left_out, consistent))
    agreed = agreement(_with_rough_angles_as_a_start(estimate, problem), posteriors.deviations)
    confirmed = known or agreed >= findings.CONFIRMING_SHARE
    try:
        halves = Halves.of(problem, estimate, blind=not confirmed)
    except InputError as obstacle:
        return assessment([*found, Finding("doubtful", f"Two halves of the data could not be compared. {obstacle}")])

    if not known:
        determinant = moment_determinant(parallel_views(problem, estimate.image))
        found += findings.on_symmetry(asymmetries(halves, estimate.symmetry), variation, determinant, estimate.symmetry)
        moves = None if problem.rough_angles is None else wrap(estimate.angles - problem.rough_angles)
        found += findings.on_angles(agreed, float(posteriors.deviations.nanmedian()), moves)
    found += _on_halves(halves, estimate, known, confirmed)
    found += findings.on_displaced_axis(problem.instrument.sampling.unseen, problem.layers.shape[-1], _gap(estimate))

    spectra, angles = halves.spectra, estimate.angles if known else posteriors.draws
    sample, patterns = _patterns(problem, estimate, angles, whitened, noise, spectra)
    faults = (
        [fault] if (fault := findings.dominant_pattern(patterns, _harm_threshold(estimate, spectra, known))) else []
    )
    found += map(findings.on_pattern, faults)
    if "hardening" in problem.instrument.unknown:
        share = spectra.least_error / float(spectra.signal.sum() + 1e-30)
        found += findings.on_hardening(bend(problem, estimate), share)
    shared = 0.0 if known else shared_angle_error(halves, patterns, views)
    displacement = shared * radius_of_detail(estimate.image)
    return replace(
        assessment(found),
        angle_uncertainty=_array((posteriors.deviations.square() + shared**2).sqrt()),
        frc_frequencies=_array(spectra.frequencies),
        frc=_array(spectra.frc),
        resolution=spectra.resolution(halves.whole.rings, displacement),
        displacement=displacement,
        exhibits=tuple(map(sample.exhibit, faults)),
    )


def _patterns(
    problem: Problem, estimate: Estimate, angles: Tensor, whitened: Views, noise: float, spectra: Spectra
) -> tuple[Sample, list[Pattern]]:
    sample, cells = sample_of(problem, estimate, angles), Cells.of(problem, estimate, angles, whitened)
    attribution = None if _has_wedge(estimate) else attribute(in_plain_parts(problem), estimate, cells, noise)
    return sample, sample.patterns(spectra, *([attribution.pattern(sample, spectra)] if attribution else []))


def _has_wedge(estimate: Estimate) -> bool:
    """Whether the angles leave a wedge so wide that it makes the result doubtful, and no suspect can be singled out.

    What the image gets wrong beside a wedge passes for one suspect or another.
    """
    assert estimate.angles is not None
    return widest_gap(equivalent_angles(estimate.angles, estimate.symmetry))[1] > findings.DOUBTFUL_GAP


def _harm_threshold(estimate: Estimate, spectra: Spectra, known: bool) -> float:
    """The most harm that a pattern may do."""
    assert estimate.angles is not None
    slack = not known and widest_gap(equivalent_angles(estimate.angles, estimate.symmetry))[1] > findings.NOTABLE_GAP
    return spectra.least_error / (findings.SLACK_HARM if slack else 1)


def _gap(estimate: Estimate) -> float:
    """The widest range of the full turn that has no views."""
    assert estimate.angles is not None
    return 2 * widest_gap(equivalent_angles(estimate.angles, estimate.symmetry) / 2)[1]


def _with_rough_angles_as_a_start(estimate: Estimate, problem: Problem) -> Estimate:
    """Rough angles come from the instrument, and so stand in for the independent starts that they replace."""
    if problem.rough_angles is None or estimate.rivals is not None:
        return estimate
    return replace(estimate, rivals=problem.rough_angles[None])


def _consistent(problem: Problem, estimate: Estimate, misfit: float, variation: Variation) -> bool:
    """Whether known angles are cleared of the blame for a poor fit."""

    def poor(misfit: float) -> bool:
        return findings.unexplained(misfit, problem.sigma, variation) > findings.DOUBTFUL_MISFIT

    return problem.angles is not None and poor(misfit) and not poor(least_misfit(problem, estimate))


def _on_halves(halves: Halves, estimate: Estimate, known: bool, confirmed: bool) -> Iterator[Finding]:
    assert estimate.image is not None and estimate.angles is not None and estimate.pmf is not None
    negative = float(estimate.image.clamp_max(0).square().sum() / estimate.image.square().sum().clamp_min(1e-30))
    gaps = list(
        findings.on_gap(
            *widest_gap(equivalent_angles(estimate.angles, estimate.symmetry)), halves.disagreement, negative, known
        )
    )
    found = [*findings.on_halves(halves.disagreement, float(halves.warps[1].abs().max()), confirmed), *gaps]
    yield from found
    # Halves that are themselves in doubt are no measure of the estimate.
    if not known and all(finding.verdict == "reliable" for finding in found):
        yield from findings.on_convergence(halves.shortfall(estimate.pmf), confirmed)


def _array(values: Tensor) -> NDArray[np.float32]:
    return values.float().cpu().numpy()
