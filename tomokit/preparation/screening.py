"""Projections that are of no use, and that show it without any angles."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.preparation.counts import at_full_scale
from tomokit.preparation.line_integrals import Block, LineIntegrals
from tomokit.preparation.statistics import edge_levels, scatter, windows

FEWEST_PROJECTIONS = 8

MOST_GAPS = 0.02
"""The share of a stack's frame that may be NaN and be filled in. One line of a sinogram is dropped for any."""

LARGEST, SMALLEST = 1e30, 1e-30
"""Sums of values beyond these would not survive single precision."""

WILD = 1000
"""A value this many times the typical projection's largest comes from damaged bytes."""

MASS_DEVIATIONS, MASS_SHARE = 6, 0.3
"""A foreign projection's mass is off by more than this many standard deviations, and by more than this share."""

FEWEST_OF_A_CLASS, LIGHTEST = 30, 0.1
"""A second object needs so many projections, and this share of the first one's mass."""

NO_BEAM = 0.05
"""With less than this share of the usual counts, the shutter was closed or the beam was lost."""

ROUGH_SHARE = 0.4
"""No view of an object jumps at this share of its pixels while the other views are smooth."""


def drop_unusable(scan: LineIntegrals) -> tuple[LineIntegrals, dict[int, str]]:
    """Without the blank projections and those with NaN. A pixel that is NaN in most is a dead one instead."""
    count, rows, width = scan.shape
    sampled, missing = scan.sampled(), np.zeros((rows, width))
    least, most = np.full((rows, width), np.inf), np.full((rows, width), -np.inf)
    for _, block in scan.stored(sampled):
        missing += (~np.isfinite(block)).sum(0)
        least, most = np.fmin(least, np.fmin.reduce(block)), np.fmax(most, np.fmax.reduce(block))
    dead = missing > len(sampled) / 2
    if dead.mean() > 0.5:
        raise InputError(
            "Most of the input's values are NaN, infinite or too large for single precision. "
            "Check how it was made: a division by zero, or the logarithm of zero, gives such values."
        )
    dead |= _stuck_at_full_scale(least, most)
    gaps, low, high = np.empty((3, count))
    for place, block in scan.stored():
        usable = np.isfinite(block) & ~dead
        gaps[place] = (~dead).sum() - usable.sum((1, 2))
        low[place] = block.min((1, 2), where=usable, initial=np.inf)
        high[place] = block.max((1, 2), where=usable, initial=-np.inf)
    broken, blank = gaps > (MOST_GAPS * rows * width if rows > 1 else 0), low >= high
    sizes = np.maximum(-low, high)
    if blank.all():
        raise InputError(
            "Every projection is constant, so there is nothing to reconstruct. Check the input and --rows."
        )
    if not SMALLEST < (size := np.median(sizes[~blank])) < LARGEST:
        raise InputError(f"The input's values are about {size:.0e}. Rescale them, or check their type and byte order.")
    reasons = {"It holds NaN or infinite values.": broken, "It is blank.": blank & ~broken}
    reasons["It holds values far beyond all others."] = (sizes > WILD * size) & ~broken & ~blank
    return _without(replace(scan, dead=dead if dead.any() else None), reasons)


def _stuck_at_full_scale(least: NDArray[np.float64], most: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Pixels whose neighbours never come near that reading, as they would beside a saturated part of the picture."""
    stuck = (least == most.max()) & at_full_scale(most.max())
    beside = windows(stuck, 3).any(-1) & ~stuck
    return stuck & bool(beside.any() and np.median(most[beside]) < 0.5 * most.max())


def drop_foreign(scan: LineIntegrals, mixed: bool) -> tuple[LineIntegrals, dict[int, str]]:
    """Without the projections whose mass or roughness no view of the others' object could have.

    If they may be `mixed`, a large group with one mass of its own stays, since it may show a second object.
    """
    few = scan.map(lambda block: block[:, :: 1 + block.shape[1] // 4], scan.sampled(2**16)).astype(np.float64)
    jump = max(3 * np.median(np.diff(few, 2).std((1, 2))), 0.1 * np.median(few.std((1, 2))))

    def describe(block: Block) -> NDArray[np.float64]:
        profiles = block.mean(1)
        mass = profiles.mean(1, dtype=np.float64)
        roughness = (np.abs(np.diff(block, 2)) > jump).mean((1, 2))
        return np.column_stack([mass, mass - edge_levels(profiles).mean(1), roughness])

    mass, above_edges, roughness = scan.map(describe).T
    least = MASS_SHARE * abs(np.median(above_edges))

    def odd(values: NDArray[np.float64], deviations: float) -> NDArray[np.bool_]:
        return np.abs(values - np.median(values)) > max(least, deviations * scatter(values))

    # A change of the beam moves the edges too, and is no reason to drop a projection.
    weighty = odd(mass, MASS_DEVIATIONS) & odd(above_edges, 1)
    dark = (mass - np.median(mass) > -np.log(NO_BEAM)) & (scan.beam is not None)
    if mixed and (weighty & ~dark).sum() >= FEWEST_OF_A_CLASS:
        own, usual = above_edges[weighty & ~dark], above_edges[~weighty]
        weighty &= (
            np.median(own) / np.median(usual) < LIGHTEST or scatter(own) > MASS_DEVIATIONS * scatter(usual) + least / 10
        )
    reasons = {"It is blank: there was no beam.": dark, "Its total is far from the others'.": weighty & ~dark}
    reasons["It is far noisier than the others."] = (roughness > ROUGH_SHARE) & ~weighty & ~dark
    return _without(scan, reasons)


def _without(scan: LineIntegrals, reasons: dict[str, NDArray[np.bool_]]) -> tuple[LineIntegrals, dict[int, str]]:
    left_out = {number: reason for reason, which in reasons.items() for number in scan.kept[which].tolist()}
    kept = scan.kept[~np.any(list(reasons.values()), 0)]
    if len(kept) < max(FEWEST_PROJECTIONS, len(scan.kept) / 10):
        commonest = max(reasons, key=lambda reason: reasons[reason].sum())
        raise InputError(
            f"Only {len(kept)} of {len(scan.kept)} projections are usable, which is too few. "
            f"Projection {scan.kept[reasons[commonest]][0]}, for one: {commonest} Check how the input was made."
        )
    return replace(scan, kept=kept), left_out
