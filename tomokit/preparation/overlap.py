"""The axis of a scan whose object overhangs the detector, where centroids say nothing.

In a full turn, the columns about the axis are seen from both sides: each view there is another one's mirror image.
"""

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.neighbours import binned, squared_distances

WIDTH, QUERIES, REFERENCES = 112, 96, 600
LEAST_OVERLAP = 8

MOST_MISMATCH = 0.2
"""How much further than a neighbour the nearest mirror image may be, as a share of the way to just any view."""


def mirror_axis(profiles: NDArray[np.float64]) -> float | None:
    """The axis in pixels from the detector's centre, or None if `profiles` (L, n) have no mirror images."""
    views = binned(profiles[:: 1 + len(profiles) // REFERENCES], WIDTH)
    asked, width = np.arange(0, len(views), 1 + len(views) // QUERIES), views.shape[1]
    mean, sums = np.abs(views.mean(0)), np.arange(LEAST_OVERLAP - 1, 2 * width - LEAST_OVERLAP)
    evidence = np.zeros(len(sums))
    for index, total in enumerate(sums):  # Column j is mirrored onto column total − j.
        columns = slice(max(0, total - width + 1), min(width, total + 1))
        window = views[:, columns] - views[:, columns].mean()
        alike = squared_distances(window[asked], window)
        typical, alike[np.arange(len(asked)), asked] = np.median(alike), np.inf
        direct, mirrored = alike.min(1).mean(), squared_distances(window[asked], window[:, ::-1]).min(1).mean()
        if mean[columns].mean() > 0.2 * mean.max() and mirrored - direct < MOST_MISMATCH * (typical - direct):
            evidence[index] = np.log(typical / max(mirrored, 1e-9 * typical))
    if not evidence.any():
        return None
    factor = -(-profiles.shape[1] // WIDTH)
    return float((sums[evidence.argmax()] + 1) * factor / 2 - profiles.shape[1] / 2)
