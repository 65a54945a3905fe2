"""All the scores of a result."""

from dataclasses import dataclass

import numpy as np

from tomokit.metrics.angles import angle_errors, pmf_distance
from tomokit.metrics.images import align_image, correlation, psnr
from tomokit.result import Result
from tomokit.simulation.truth import Truth


@dataclass(frozen=True)
class Scores:
    """How near a result is to the truth, each after alignment."""

    psnr: float
    """In dB, with the true image's highest value as the peak."""

    cc: float
    """The correlation coefficient of the two images."""

    d_tv: float
    """The total variation distance between the distributions of θ modulo π."""

    angle_median: float
    """The median angle error in degrees."""

    angle_p90: float
    """The 90th percentile of the angle error in degrees."""


def evaluate(result: Result, truth: Truth) -> Scores:
    """Score a result of a simulated scan."""
    median, p90 = np.percentile(angle_errors(result.angles, truth.angles), (50, 90))
    target = np.asarray(truth.image, float)
    image = align_image(result.image, target)
    distance = pmf_distance(result.pmf, truth.pmf)
    return Scores(psnr(image, target), correlation(image, target), distance, float(median), float(p90))
