"""Faults of single detector pixels: dead ones, and the uneven response that makes stripes.

A ring about the rotation axis also stays in the same columns in every view, but it does so on both sides of
the axis. That is what keeps a pipe or a skull from being taken for a fault.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.line_integrals import LineIntegrals
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.statistics import columns_from_centre, running_median, scatter, windows
from tomokit.preparation.survey import Survey, without_crowds

STANDS_OUT = 5
"""A faulty pixel departs from its neighbours this many times more than they do from theirs."""

DEAD_SHARE, STRIPE_SHARE = 0.02, 0.001
"""Smaller faults than these shares of the object's contrast are not worth the risk of a correction."""

STRIPE_WINDOW = 9
"""A parabola through this many columns stands for the true mean projection."""


def repair_dead_pixels(scan: LineIntegrals, outline: Survey, options: PrepareOptions) -> tuple[LineIntegrals, str]:
    dead = np.zeros(scan.shape[1:], bool) if scan.dead is None else scan.dead.copy()
    if options.dead_pixels != "off":
        # In counts, a fault is far likelier than a perfect ring.
        cautious = options.dead_pixels == "auto" and scan.beam is None
        faulty = _faulty(scan, outline, cautious)
        if faulty.any() and (thinned := without_crowds(scan, outline))[0] is not scan:
            faulty &= _faulty(*thinned, cautious)
        dead |= faulty
    if not dead.any():
        return scan, f"Dead pixels: {_none(options.dead_pixels)} (dead_pixels=on|off)."
    columns = np.flatnonzero(dead.any(0)).tolist()
    listing = ", ".join(map(str, columns[:8])) + ", ..." * (len(columns) > 8)
    decision = f"Dead pixels: {dead.sum():,} replaced by their neighbours, in columns {listing} (dead_pixels=off)."
    return replace(scan, dead=dead), decision


def remove_stripes(scan: LineIntegrals, outline: Survey, options: PrepareOptions) -> tuple[LineIntegrals, str]:
    untouched = scan, f"Stripes: {_none(options.stripes)} (stripes=on|off)."
    if options.stripes == "off" or (options.stripes == "auto" and not _stripes(outline)[1]):
        return untouched
    stripes, plain = _stripes(without_crowds(scan, outline)[1])
    if options.stripes == "auto" and not plain:
        return untouched
    return scan.less(stripes), f"Stripes: subtracted, of root mean square {_rms(stripes):.2g} (stripes=off)."


def _stripes(outline: Survey) -> tuple[NDArray[np.float32], bool]:
    """The fine pattern that the groups share, and whether it is plainly the detector's."""
    detail = np.stack([_detail(mean / (outline.contrast or 1)) for mean in outline.means])
    shared, differing = np.median(detail, 0), scatter(detail, 0)
    strength = float(np.median(np.abs(shared)))
    # The median of the groups has an error of about half their scatter, and pure noise a strength of a third.
    plain = strength > max(STRIPE_SHARE / 2, float(np.median(differing))) and not _symmetric(shared, outline)
    # Where the object's own detail is strong, the shared part says little about the detector.
    variance = np.square(1.5 * strength)
    stripes = outline.contrast * shared * variance / (variance + np.square(differing) / 4 + 1e-30)
    return stripes, plain and shared.shape[1] >= 5 * STRIPE_WINDOW


def _none(switch: str) -> str:
    return "not looked for" if switch == "off" else "none found"


def _rms(values: NDArray[np.floating]) -> float:
    return float(np.sqrt(np.square(values, dtype=np.float64).mean()))


def _detail(mean: NDArray[np.float32]) -> NDArray[np.float32]:
    """What a running parabola leaves of (rows, columns)."""
    kernel = np.linalg.pinv(np.vander(columns_from_centre(STRIPE_WINDOW), 3))[-1]
    return mean - windows(mean, STRIPE_WINDOW, "reflect") @ kernel.astype(np.float32)


def _mirrored(values: NDArray[np.floating], outline: Survey) -> NDArray[np.floating]:
    """`values` (rows, columns) reflected about the middle of the mean projection."""
    profile = outline.sign * outline.profiles.mean(0)
    weights, columns = (profile - profile.min()) / (np.ptp(profile) or 1), np.arange(len(profile))
    centre = weights @ columns / (weights.sum() or 1)
    return values[:, (round(2 * centre) - columns).clip(0, len(profile) - 1)]


def _symmetric(pattern: NDArray[np.floating], outline: Survey) -> bool:
    # Clipped, so that a few strong features of the object do not speak for the whole detector.
    pattern = pattern.clip(*(3 * np.median(np.abs(pattern)) * np.array([-1, 1])))
    return bool(np.sum(pattern * _mirrored(pattern, outline)) > 0.5 * np.sum(pattern * pattern))


def _faulty(scan: LineIntegrals, outline: Survey, cautious: bool) -> NDArray[np.bool_]:
    """The pixels that never change, that are off in every group of views, or that flicker."""
    sampled = scan.sampled(2**18)
    departure, roughness = np.zeros((2, *scan.shape[1:]))
    low, high = np.full(scan.shape[1:], np.inf), np.full(scan.shape[1:], -np.inf)
    for _, block in scan.blocks(sampled):
        low, high = np.minimum(low, block.min(0)), np.maximum(high, block.max(0))
        if not cautious:
            departure += np.abs(_spikes(block)).sum(0, dtype=np.float64) / len(sampled)
            roughness += _roughness(block).sum(0, dtype=np.float64) / len(sampled)
    least = DEAD_SHARE * outline.contrast
    # Beside an object that is not noisy, the background never changes either.
    stuck = (high == low) & (running_median(high - low, 5, "reflect") > least)
    stuck[:, [0, -1]] &= np.abs(low[:, [0, -1]] - outline.means.mean(0)[:, [1, -2]]) > 10 * least
    flickering = departure > np.maximum(STANDS_OUT * running_median(roughness, 11, "reflect"), least)

    # In the groups' means, noise has averaged out, and a small dense part of the object shows in only some.
    spikes = np.stack([_spikes(mean) for mean in outline.means])
    bias = np.maximum(spikes.min(0), -spikes.max(0)).clip(0) if cautious else np.abs(np.median(spikes, 0))
    usual = running_median(np.mean([_roughness(mean) for mean in outline.means], 0), 11, "reflect")
    biased = bias > np.maximum(STANDS_OUT * usual, least if cautious else least / 2)
    if cautious:
        biased &= bias > 3 * windows(_mirrored(np.abs(spikes).mean(0), outline), 5).max(-1)
    else:
        biased |= _off_in_shadow(outline) > np.maximum(STANDS_OUT * usual, least)
    return stuck | _gaps(high == low, outline.means.mean(0), least) | flickering | biased


def _gaps(still: NDArray[np.bool_], mean: NDArray[np.float32], least: float) -> NDArray[np.bool_]:
    """Runs of any width that never change, between pixels that do, and that break the mean profile."""
    gaps = np.zeros(mean.shape, bool)
    borders = np.diff(still.astype(np.int8), prepend=0, append=0)
    for (row, first), (_, end) in zip(np.argwhere(borders > 0), np.argwhere(borders < 0), strict=True):
        if first > 1 and end < mean.shape[1] - 1 and end - first > 1:
            inside, beside, beyond = (mean[row, [first - step, end - 1 + step]] for step in range(3))
            gaps[row, first:end] = np.any(np.abs(inside - beside) > np.maximum(5 * least, 3 * np.abs(beside - beyond)))
    return gaps


def _off_in_shadow(outline: Survey) -> NDArray[np.float32]:
    """How far each pixel stands out in the mean of all views, on a slope too.

    A pixel with a wrong dark level is off only where few counts come through, and so in few of the groups.
    """
    mean = outline.means.mean(0)
    slope = running_median(np.gradient(mean, axis=-1), 7)
    levelled = windows(mean, 5) - slope[..., None] * np.arange(-2, 3, dtype=np.float32)
    return np.abs(mean - np.median(levelled, -1))


def _spikes(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """The departures from the median of five neighbours, less what a slope explains at the detector's ends."""
    spikes = values - running_median(values, 5, "reflect")
    for end, inwards in ((0, 1), (-1, -1)):
        slope = 2 * np.abs(values[..., end + inwards] - values[..., end + 2 * inwards])
        spikes[..., end] -= spikes[..., end].clip(-slope, slope)
    return spikes


def _roughness(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """How far each pixel lies from the mean of its two neighbours."""
    return np.abs(windows(values, 3, "reflect") @ np.array([-0.5, 1, -0.5], np.float32))
