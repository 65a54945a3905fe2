"""What is known of an estimate's quality without the truth."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Exhibit, Finding, Verdict


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """The verdict on an estimate, and the measurements behind it. Lengths are in the problem's pixels."""

    findings: tuple[Finding, ...]
    """The worst first."""

    residuals: NDArray[np.float32]
    """(L,): each projection's root-mean-square misfit, in the problem's units; NaN for one left out."""

    angle_uncertainty: NDArray[np.float32]
    """(L,): each angle's standard deviation in radians; NaN for one left out."""

    frc_frequencies: NDArray[np.float32]
    """Cycles per pixel."""

    frc: NDArray[np.float32]
    """The Fourier ring correlation between the images of two halves of the data."""

    resolution: float
    """The period, in pixels, at which the image is expected to correlate at a half with the truth."""

    displacement: float = 0.0
    """How far the errors that neighbouring angles share move a typical part of the image."""

    rim: float = math.nan
    """The object's radius."""

    pose_error: float = 0.0
    """The radians by which a typical angle may be wrong, beyond what noise in its own projection makes unavoidable."""

    agreed: bool = False
    """Whether the angles are a search's, and another start confirmed them."""

    exhibits: tuple[Exhibit, ...] = ()

    @property
    def verdict(self) -> Verdict:
        found = {finding.verdict for finding in self.findings}
        return "failed" if "failed" in found else "doubtful" if "doubtful" in found else "reliable"


def worst_first(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda finding: ("failed", "doubtful", "reliable").index(finding.verdict)))
