"""Gathering the evidence."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.assessment import findings
from tomokit.assessment.evidence import Assessment
from tomokit.assessment.halves import Halves
from tomokit.assessment.measurements import Variation, agreement, asymmetries, moment_determinant, widest_gap
from tomokit.assessment.views import Views, angle_uncertainty, residuals
from tomokit.errors import InputError
from tomokit.interfaces import Estimate, Finding, Problem

WORST_FIRST = ("failed", "doubtful", "reliable")


def assess(problem: Problem, estimate: Estimate) -> Assessment:
    """Judge a complete `estimate`: one with an image, angles and a PMF."""
    assert estimate.image is not None and estimate.angles is not None
    views, variation, known = (
        Views.of(problem, estimate.image),
        Variation.of(problem, estimate),
        problem.angles is not None,
    )
    misfits = residuals(problem, estimate, views)
    misfit, left_out = float(misfits.nanmedian()), float(estimate.angles.isnan().float().mean())
    uncertainty = angle_uncertainty(problem, estimate, views, max(problem.sigma, misfit, 1e-6))
    found = [*estimate.findings, *findings.on_fit(misfit, problem.sigma, variation, 0 if known else left_out)]

    agreed = 0.0 if known else agreement(estimate, uncertainty)
    confirmed = known or agreed >= findings.CONFIRMING_SHARE
    hopeless = [] if known else list(findings.on_variation(variation))
    frc, cycles, width = uncertainty.new_zeros(0), 0, problem.layers.shape[-1]
    if hopeless:
        found = hopeless
    else:
        if not known:
            found += findings.on_angles(agreed, float(uncertainty.nanmedian()))
        try:
            halves = Halves.of(problem, estimate, blind=not confirmed)
        except InputError as obstacle:
            found.append(Finding("doubtful", f"Two halves of the data could not be compared. {obstacle}"))
        else:
            frc, cycles = halves.frc, halves.resolved_rings
            found += _on_halves(halves, estimate, views, known, confirmed)
    return Assessment(
        findings=tuple(sorted(found, key=lambda finding: WORST_FIRST.index(finding.verdict))),
        residuals=_array(misfits),
        angle_uncertainty=_array(uncertainty),
        frc_frequencies=_array(torch.arange(len(frc)) / width),
        frc=_array(frc),
        resolution=width / cycles if cycles else math.nan,
    )


def _on_halves(halves: Halves, estimate: Estimate, views: Views, known: bool, confirmed: bool) -> Iterator[Finding]:
    assert estimate.angles is not None and estimate.pmf is not None
    if not known:
        yield from findings.on_symmetry(asymmetries(halves), moment_determinant(views))
    yield from findings.on_halves(halves.disagreement, confirmed, halves.resolved_rings)
    yield from findings.on_gap(*widest_gap(estimate.angles), halves.disagreement, known)
    if not known and halves.disagreement < findings.DOUBTFUL_DISAGREEMENT:
        yield from findings.on_convergence(halves.shortfall(estimate.pmf), confirmed)


def _array(values: Tensor) -> NDArray[np.float32]:
    return values.float().cpu().numpy()
