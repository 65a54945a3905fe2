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
from tomokit.assessment.delivered import with_poses_judged
from tomokit.assessment.evidence import Assessment, worst_first
from tomokit.assessment.halves import Halves, in_plain_parts, parallel_views
from tomokit.assessment.measurements import (
    Variation,
    agreement,
    asymmetries,
    bend,
    moment_determinant,
    radius_of_detail,
    radius_of_object,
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

SURE = math.radians(1)  # A poor fit at poses that a track is so sure of is the model's fault, and not theirs.
UNTESTED = math.radians(0.01)  # Given angles with a smaller spread were held, so the data have not judged them.


def assess(problem: Problem, estimate: Estimate) -> Assessment:
    """Judge a complete `estimate`: one with an image, angles and a PMF. Each further object is judged too."""
    return assess_tracked(problem, estimate, None, False)


def assess_tracked(problem: Problem, estimate: Estimate, deviations: Tensor | None, guided: bool) -> Assessment:
    """For angles that may come with their own `deviations` (L,). If they were `guided` by an order in time or by
    given angles, no search was needed, and no symmetry can have misled one."""
    objects = [estimate, *(replace(other, instrument=estimate.instrument) for other in estimate.others)]
    placed = torch.stack([each.angles.isfinite() for each in objects if each.angles is not None]).any(0)
    left_out = 1 - float(placed.float().mean())
    first, *others = (_assess_one(problem, each, left_out, deviations, guided) for each in objects)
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


def _assess_one(
    problem: Problem, estimate: Estimate, left_out: float, deviations: Tensor | None, guided: bool
) -> Assessment:
    assert estimate.image is not None and estimate.angles is not None
    problem = problem.explained_by(estimate)
    views, variation = Views.of(problem, estimate.image), Variation.of(problem, estimate)
    whitened, known = views.whitened(problem.instrument), problem.angles is not None
    misfits = residuals(problem, estimate, whitened)
    misfit = float(misfits.nanmedian())
    noise = max(problem.sigma, misfit, 1e-6)
    posteriors, searched = Posteriors.of(problem, estimate, whitened, noise), not (known or guided)

    def assessment(found: Iterable[Finding]) -> Assessment:
        """Without what only the halves can tell."""
        return Assessment(
            findings=worst_first([*estimate.findings, *found]),
            residuals=_array(misfits),
            angle_uncertainty=_array(posteriors.deviations if deviations is None else deviations),
            frc_frequencies=_array(misfits[:0]),
            frc=_array(misfits[:0]),
            resolution=math.nan,
        )

    if searched and (no_signal := list(findings.on_variation(variation))):
        return assessment(no_signal)
    consistent = _consistent(problem, estimate, misfit, variation)
    found = list(findings.on_fit(misfit, problem.sigma, variation, 0.0 if known else left_out, consistent))
    if guided and deviations is not None and deviations.nanmedian() < SURE:
        found = [replace(each, verdict="doubtful") if each.verdict == "failed" else each for each in found]
    agreed = agreement(_with_rough_angles_as_a_start(estimate, problem), posteriors.deviations) if searched else 0.0
    confirmed = not searched or agreed >= findings.CONFIRMING_SHARE
    try:
        halves = Halves.of(replace(problem, angles=estimate.angles) if guided else problem, estimate, not confirmed)
    except InputError as obstacle:
        return assessment([*found, Finding("doubtful", f"Two halves of the data could not be compared. {obstacle}")])

    if searched:
        determinant = moment_determinant(parallel_views(problem, estimate.image))
        found += findings.on_symmetry(asymmetries(halves, estimate.symmetry), variation, determinant, estimate.symmetry)
    elif guided and problem.rough_angles is None:  # An order in time does not tell one turn from three.
        found += findings.on_odd_symmetry(variation, estimate.symmetry)
    if not known:
        rough = None if (problem.angle_spread or 1) < UNTESTED else problem.rough_angles
        found += findings.on_angles(agreed, None if rough is None else wrap(estimate.angles - rough))
    for finding in _on_halves(halves, estimate, not searched, confirmed):
        # Noise says nothing against poses that have their own evidence.
        found.append(replace(finding, verdict="doubtful") if guided and finding.verdict == "failed" else finding)
    found += findings.on_displaced_axis(problem.instrument.sampling.unseen, problem.layers.shape[-1], _gap(estimate))

    spectra, angles = halves.spectra, posteriors.draws if searched else estimate.angles
    energy = float(estimate.image.square().sum())
    sample, patterns = _patterns(problem, estimate, angles, whitened, noise, spectra)
    fault = findings.dominant_pattern(patterns, _harm_threshold(estimate, spectra, not searched))
    found.append(findings.on_patterns(patterns, fault, energy))
    if "hardening" in problem.instrument.unknown:
        share = spectra.least_error / float(spectra.signal.sum() + 1e-30)
        found += findings.on_hardening(bend(problem, estimate), share)

    shared = shared_angle_error(halves, patterns, views) if searched else 0.0
    if deviations is None:
        uncertainty, error = (posteriors.deviations.square() + shared**2).sqrt(), shared
    else:
        # A track shares the search's start, so only a fresh one that ends elsewhere can fault that.
        uncertainty = deviations.clamp_min(0.0 if confirmed else shared)
        error = float(uncertainty.nanmedian())
    displacement, step = error * radius_of_detail(estimate.image), problem.instrument.sampling.step
    judged = replace(
        assessment(found),
        angle_uncertainty=_array(uncertainty),
        frc_frequencies=_array(spectra.frequencies),
        frc=_array(spectra.frc),
        resolution=spectra.resolution(halves.whole.rings, displacement),
        displacement=displacement,
        rim=step * radius_of_object(estimate.image),
        pose_error=error,
        agreed=searched and deviations is None and (confirmed or _is_confirmed_by(halves)),
        exhibits=() if fault is None else (sample.exhibit(fault),),
    )
    return with_poses_judged(judged, step * spectra.resolution(halves.whole.rings, 0.0))


def _is_confirmed_by(halves: Halves) -> bool:
    found = findings.on_halves(halves.disagreement, float(halves.warps[1].abs().max()), False)
    return all(finding.verdict == "reliable" for finding in found)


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
    first, width = widest_gap(equivalent_angles(estimate.angles, estimate.symmetry))
    gap = findings.on_gap(first, width, halves.disagreement, negative, known)
    found = [*findings.on_halves(halves.disagreement, float(halves.warps[1].abs().max()), confirmed), gap]
    yield from found
    # Halves that are themselves in doubt are no measure of the estimate.
    if not known and all(finding.verdict == "reliable" for finding in found):
        yield from findings.on_convergence(halves.shortfall(estimate.pmf), confirmed)


def _array(values: Tensor) -> NDArray[np.float32]:
    return values.float().cpu().numpy()
