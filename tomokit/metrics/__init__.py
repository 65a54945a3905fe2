"""Scores against a known truth. An answer is defined only up to its frame, so each score aligns first."""

from tomokit.metrics.angles import align_pmf, angle_errors, pmf_distance
from tomokit.metrics.images import align, align_image, aligned_psnr
from tomokit.metrics.scores import Scores, evaluate

__all__ = ["Scores", "align", "align_image", "align_pmf", "aligned_psnr", "angle_errors", "evaluate", "pmf_distance"]
