"""Judging the image that is delivered, where it is finer than the working copy or a slice of a volume."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from tomokit.assessment import findings
from tomokit.assessment.evidence import Assessment, worst_first
from tomokit.assessment.halves import MOST_ROWS, back_projected
from tomokit.assessment.sampling import sample_of
from tomokit.assessment.spectra import Spectra
from tomokit.interfaces import Estimate, Finding, Problem
from tomokit.numerics.rings import Rings

FINEST = 2.5  # Pixels. A working copy with a coarser resolution has itself found where the detail ends.


def with_poses_judged(assessment: Assessment, resolution: float) -> Assessment:
    """Against the `resolution`, in detector pixels, that faultless poses would give."""
    uncertainty = float(np.nanmedian(assessment.angle_uncertainty))
    answer = findings.on_poses(uncertainty, assessment.pose_error, assessment.rim, resolution, assessment.agreed)
    return _answered(assessment, answer)


def _answered(assessment: Assessment, answer: Finding) -> Assessment:
    """With `answer` in place of any earlier one to the same question."""
    question = answer.reason.split()[0]
    others = [each for each in assessment.findings if not each.reason.startswith(question)]
    return replace(assessment, findings=worst_first([answer, *others]))


def with_delivered(
    assessment: Assessment, problem: Problem, images: Tensor, zoom: float, rows: list[int], alone: bool
) -> Assessment:
    """In the pixels of `problem`, which has known angles, and `zoom` pixels for each of the working copy's.

    Its layers are some `rows` of the input. They are compared with their `images` (C, size, size) if those
    `alone` explain them.
    """
    assert problem.angles is not None
    by_angle = problem.angles.argsort()[:: 1 + len(problem.angles) // MOST_ROWS]
    halves = [
        back_projected(replace(problem, layers=problem.layers[half], angles=problem.angles[half]), "ramp")
        for half in (by_angle[::2], by_angle[1::2])
    ]
    first, second = (half.image.reshape(len(rows), *half.image.shape[-2:]) for half in halves if half.image is not None)
    spectra = Spectra.of_images(first, second)
    # The angles were fitted to the working copy's noise, so there these halves agree better than they should.
    coarse = assessment.resolution * zoom if assessment.resolution > FINEST else 0.0
    energies = Rings(images.shape[-1], images.device).overlap(images, images)
    resolution, faultless = (
        max(spectra.resolution(energies, each), coarse) for each in (assessment.displacement * zoom, 0.0)
    )
    judged = replace(
        assessment,
        frc_frequencies=spectra.frequencies.cpu().numpy(),
        frc=spectra.frc.cpu().numpy(),
        resolution=math.nan if math.isnan(assessment.resolution) else resolution,
    )
    if not coarse:
        judged = with_poses_judged(judged, faultless * problem.instrument.sampling.step)
    if not alone or assessment.exhibits:
        return judged

    for place, image in enumerate(images):
        row = replace(problem, layers=problem.layers[:, [place]])
        sample = sample_of(row, Estimate(image=image, symmetry=problem.symmetry or 1), problem.angles)
        patterns = sample.patterns(spectra)
        if fault := findings.dominant_pattern(patterns, spectra.least_error / len(rows)):
            where = f" in row {rows[place]}" if len(rows) > 1 else " at full size"
            answer = findings.on_patterns(patterns, fault, float(image.square().sum()), where)
            return replace(_answered(judged, answer), exhibits=(sample.exhibit(fault),))
    return judged
