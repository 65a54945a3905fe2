"""Gathering the evidence."""

import math

import numpy as np

from tomokit.assessment.evidence import Assessment
from tomokit.assessment.views import Views, angle_uncertainty, residuals
from tomokit.interfaces import Estimate, Finding, Problem


def assess(problem: Problem, estimate: Estimate) -> Assessment:
    """Judge a complete `estimate`: one with an image, angles and a PMF."""
    assert estimate.image is not None
    views = Views.of(problem, estimate.image)
    misfits = residuals(problem, estimate, views)
    noise = max(problem.sigma, float(misfits.nanmedian()), 1e-6)
    frequencies = np.arange(1, 9, dtype=np.float32) / 16
    return Assessment(
        findings=(*estimate.findings, Finding("doubtful", "The half sets were not compared.")),
        residuals=misfits.cpu().numpy(),
        angle_uncertainty=angle_uncertainty(problem, estimate, views, noise).cpu().numpy(),
        frc_frequencies=frequencies,
        frc=np.full_like(frequencies, np.nan),
        resolution=math.nan,
    )
