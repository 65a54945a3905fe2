"""Moving projections to the centre, as far as that can be done without angles.

A projection's centroid is the projection of the object's. So projections that are each centred on their own
centroid are exactly those of the object turning about its centroid, whatever the axis did.
"""

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.background import CONTAINED
from tomokit.preparation.framing import overhanging
from tomokit.preparation.line_integrals import Block, LineIntegrals
from tomokit.preparation.neighbours import binned, nearest, squared_distances
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.stacks import FEWEST_ROWS
from tomokit.preparation.statistics import columns_from_centre
from tomokit.preparation.survey import Survey

PRECISE = 0.001
"""A centroid is worth centring on if noise moves it by less than this share of the detector's width."""

USEFUL = 0.01
"""The same for a stack that plainly moves, whose shifts are refined against its whole frames later."""

OFF_CENTRE = 0.015
"""The share of the width by which the centroids must all miss the middle, for the axis to be plainly elsewhere."""

FEWEST_COMPARED, COMPARED = 50, 400
"""The fewest and the most projections that are compared pair by pair."""

GAP, LEAST_GAP = 0.12, 0.2
"""Like views may lie so far apart: as a share of all centroids' deviation (0.45 if independent), or in pixels."""

WIDTH, QUERIES, REFERENCES = 112, 96, 600
LEAST_OVERLAP = 8

MOST_MISMATCH = 0.2
"""How much further than a neighbour the nearest mirror image may be, as a share of the way to just any view."""

HINT = "(shifts=none|axis|each, axis=PIXELS)"


def find_offsets(
    scan: LineIntegrals,
    air: NDArray[np.bool_],
    outline: Survey,
    sigma: float,
    recorded: float | None,
    options: PrepareOptions,
    is_aligned: bool = False,
) -> tuple[NDArray[np.float64] | None, str]:
    """(kept,): what to bring to the centre in each projection, in pixels from the detector's. None for nothing.

    The `recorded` place of the axis serves where the projections show no better one.
    """
    count, rows, width = scan.shape
    if options.axis is not None:
        return np.full(count, options.axis), f"Centre: the axis is at {options.axis:+g} pixels, as given {HINT}."
    if is_aligned:
        return None, f"Centre: the axis is taken to lie in the middle of the aligned frames {HINT}."
    if options.shifts == "none":
        return None, f"Centre: the axis is taken to be in the middle, as given {HINT}."
    if overhanging(outline).any() and (axis := mirror_axis(scan.profiles())) is not None:
        return np.full(count, axis), f"Centre: views have mirror images about {axis:+.1f} pixels {HINT}."
    lever, inside = columns_from_centre(width), (~air).astype(np.float32)
    mass = float((outline.means.mean(0, dtype=np.float64) * inside).sum())
    fallback: tuple[NDArray[np.float64] | None, str]
    fallback = None, f"Centre: nothing is moved; any shifts are left to the solver {HINT}."
    if recorded is not None and abs(recorded) < width / 2:
        fallback = np.full(count, recorded), f"Centre: the axis starts at {recorded:+z.1f} pixels, as recorded {HINT}."
    if abs(mass) <= 3 * sigma * np.sqrt(inside.sum()):
        return fallback

    def profile(block: Block) -> NDArray[np.float64]:
        return (block * inside).sum(1, dtype=np.float64) / mass

    def centroid(profiles: NDArray[np.float64]) -> NDArray[np.float64]:
        return profiles @ lever / profiles.sum(1).clip(0.5)

    profiles = scan.map(profile, scan.sampled())
    centroids = centroid(profiles)
    middle = float(np.median(centroids))
    error = sigma * np.sqrt(inside.sum(0) @ np.square(lever - middle)) / abs(mass)
    # In any half turn about a central axis the centroid crosses the middle, within 3.5 deviations of its mean.
    orbit = np.sqrt(max(0, centroids.var() - error**2 * (1 - 3 / np.sqrt(len(centroids)))))
    off_centre = abs(middle) > 3.5 * orbit + OFF_CENTRE * width + 5 * error / np.sqrt(len(centroids))
    useful = rows >= FEWEST_ROWS and error < USEFUL * width and (off_centre or wobbles(profiles, centroids))
    if (useful or error < PRECISE * width) and outline.overhang.max() < CONTAINED:
        measured = scan.beam is not None or rows > 1
        if measured or off_centre or options.shifts != "auto" or wobbles(profiles, centroids):
            offsets = scan.map(lambda block: centroid(profile(block))).clip(lever[0], lever[-1])
            span = f"from {offsets.min():+.1f} to {offsets.max():+.1f} pixels"
            return offsets, f"Centre: each projection is centred on its centroid, which lies {span} {HINT}."
    elif off_centre and fallback[0] is None:
        return np.full(
            count, middle
        ), f"Centre: all are moved by {-middle:+.1f} pixels; the solver finds the rest {HINT}."
    return fallback


def mirror_axis(profiles: NDArray[np.float64]) -> float | None:
    """The axis in pixels from the detector's centre, or None if `profiles` (L, n) have no mirror images.

    It serves for an object that overhangs. In a full turn, the columns about the axis are seen from both sides.
    """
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


def wobbles(profiles: NDArray[np.float64], centroids: NDArray[np.float64]) -> bool:
    """Whether views of the same shape lie in different places, which a steady axis would not allow."""
    profiles, centroids = (each[:: -(-len(each) // COMPARED)] for each in (profiles, centroids))
    spectra = np.fft.rfft(profiles / profiles.sum(1, keepdims=True).clip(1e-30))[:, 1:16]
    shapes = spectra * np.exp(2j * np.pi * np.outer(centroids, np.arange(1, spectra.shape[1] + 1)) / profiles.shape[1])
    gaps = np.abs(centroids - centroids[nearest(np.hstack([shapes.real, shapes.imag]), 1)[:, 0]])
    return bool(len(gaps) >= FEWEST_COMPARED and np.quantile(gaps, 0.25) > max(LEAST_GAP, GAP * centroids.std()))
