"""Telling whether a checkpoint belongs to a run."""

import hashlib
import json
import math

import numpy as np

from tomokit.interfaces import Scan
from tomokit.settings.values import Settings
from tomokit.storage.hdf5 import blocks

MOST_BLOCKS = 16
"""A larger scan is known by this many evenly spread blocks of frames, which saves a pass over the file."""


def fingerprint(scan: Scan, settings: Settings) -> str:
    """A digest of what decides the result. It covers the files' contents and not their paths, so they may move."""
    sections = settings.sections()
    sections["run"] |= {"input": None, "angles": None, "init": None, "device": settings.device.type}
    digest = hashlib.sha256(json.dumps([sections, str(scan.sigma), list(map(int, scan.frames.shape))]).encode())
    pieces = list(blocks(scan.frames))
    for piece in pieces[:: math.ceil(len(pieces) / MOST_BLOCKS)]:
        digest.update(np.ascontiguousarray(scan.frames[piece]).data)
    earlier = vars(settings.earlier).values() if settings.earlier else ()
    for values in (scan.flats, scan.darks, scan.angles, settings.angles, *earlier):
        digest.update(b"none" if values is None else np.ascontiguousarray(values).data)
    return digest.hexdigest()
