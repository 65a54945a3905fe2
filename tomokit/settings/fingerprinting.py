"""Telling whether a checkpoint belongs to a run."""

import hashlib
import math

import numpy as np
from numpy.typing import ArrayLike

from tomokit.interfaces import Frames, Scan
from tomokit.settings.values import Settings
from tomokit.storage.checkpoint import Fingerprint
from tomokit.storage.earlier import FIELDS, POSES
from tomokit.storage.hdf5 import blocks

MOST_BLOCKS = 16
"""A larger scan is known by this many evenly spread blocks of frames, which saves a pass over the file."""


def fingerprint(scan: Scan, settings: Settings) -> Fingerprint:
    """What decides the result. It covers the files' contents and not their paths, so they may move."""
    sections = settings.sections()
    sections["run"] |= {
        "input": _digest(scan.frames.shape, scan.sigma, scan.flats, scan.darks, scan.angles, frames=scan.frames),
        "angles": _digest(settings.angles),
        "init": _digest(*(getattr(settings.earlier, name) for name in FIELDS if settings.earlier)),
        "poses": _digest(
            scan.axis_slant, scan.axis_nod, scan.shifts, *(getattr(settings.earlier, name, None) for name in POSES)
        ),
        "device": settings.device.type,
    }
    if settings.workflow is not None:
        start = None if settings.earlier is None else settings.earlier.volume
        sections["run"] |= {"ctf": _digest(scan.ctf), "map": _digest(frames=start)}
    if settings.prior is not None:
        # A checkpoint from before there were priors has no key for one, and a key that it lacks is not compared.
        sections["run"]["solver"] += f" with the prior {settings.prior.name}"
    return {f"{section}.{key}": value for section, table in sections.items() for key, value in table.items()}


def _digest(*arrays: ArrayLike | None, frames: Frames | None = None) -> str:
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(b"none" if values is None else np.ascontiguousarray(values).data)
    if frames is not None:
        pieces = list(blocks(frames))
        for piece in pieces[:: math.ceil(len(pieces) / MOST_BLOCKS)]:
            digest.update(np.ascontiguousarray(frames[piece]).data)
    return digest.hexdigest()
