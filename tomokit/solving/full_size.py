"""Setting the finished slices beside the rows that they were made from, for the verdict."""

from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import pad

from tomokit.assessment.delivered import with_delivered
from tomokit.assessment.evidence import Assessment
from tomokit.interfaces import Frames
from tomokit.preparation.prepared import Prepared
from tomokit.solving.slabs import SlabSolver
from tomokit.solving.volumes import VolumeSolver

HEIGHTS = (0.3, 0.5, 0.7)  # Of the rows that are judged, as shares of the stack's.


def judged_at_full_size(
    assessment: Assessment, prepared: Prepared, method: SlabSolver, volume: Frames, zoom: float
) -> Assessment:
    """`assessment` in the pixels of `volume`, of which there are `zoom` for each of the working copy's."""
    height, alone = volume.shape[0], not VolumeSolver.of(prepared, method, None).mixes_slices
    rows = sorted({int(share * height) for share in HEIGHTS}) if alone else [height // 2]
    frames = np.stack([np.asarray(prepared.line_integrals[:, row], np.float32)[method.known] for row in rows], axis=1)
    problem = replace(replace(method, symmetry=1).problem(method.on_grid(frames)), symmetry=method.symmetry)
    images = torch.as_tensor(np.stack([volume[row] for row in rows]), device=problem.device)
    images = pad(images * method.instrument.sampling.scale, [method.margin] * 4)
    # What was reconstructed in a margin is gone, and the rest does not explain the rows.
    return with_delivered(assessment, problem, images, zoom, rows, alone and method.margin <= 0)
