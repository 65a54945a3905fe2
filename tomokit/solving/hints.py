"""What a scan says beside its frames' content: the angles that its file records, and its order in time."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.interfaces import Scan
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Settings
from tomokit.tracking.starts import likeness

COMPARED = 1500
CHANCE, SMOOTH = 3.0, 0.4
"""Neighbours are alike if they correlate by so many times what chance gives, and for an order in time by so much."""


def usable_angles(scan: Scan, settings: Settings) -> NDArray[np.float64] | None:
    """The rough angles that a solver which finds the poses may be told, if there is one for each frame."""
    recorded = None if scan.simulated or not settings.run.recorded_angles or settings.earlier else scan.angles
    angles = recorded if settings.angles is None else settings.angles
    return angles if settings.solver.calibrates and angles is not None and len(angles) == scan.frames.shape[0] else None


def with_recorded_angles(scan: Scan, prepared: Prepared, settings: Settings) -> tuple[Settings, tuple[str, ...]]:
    """With the file's angles as given ones, if frames at like angles are alike, and a note if they are passed over."""
    if (angles := usable_angles(scan, settings)) is None or settings.angles is not None:
        return settings, ()
    kept = angles[prepared.kept]
    known = np.flatnonzero(np.isfinite(kept))
    ranks = known[np.argsort(kept[known] % math.tau, kind="stable")]
    varied = len(np.unique(kept[known])) > min(8, len(kept) / 2)
    if varied and _likeness(prepared, ranks[:: 1 + len(ranks) // COMPARED]) > CHANCE / math.sqrt(
        min(len(ranks), COMPARED)
    ):
        return replace(settings, angles=angles), ()
    return settings, ("The recorded angles are not used, as frames at like angles are no more alike than others.",)


def is_in_order(prepared: Prepared, settings: Settings) -> bool:
    if settings.run.ordered != "auto":
        return bool(settings.run.ordered)
    count = min(len(prepared.kept), COMPARED)
    return _likeness(prepared, np.arange(count)) > max(SMOOTH, CHANCE / math.sqrt(count))


def _likeness(prepared: Prepared, frames: NDArray[np.intp]) -> float:
    """Centred frames hide a shaking axis, and those as measured show an object that only moves."""
    return max(likeness(torch.from_numpy(each.layers[frames, :2])) for each in (prepared, prepared.raw) if each)
