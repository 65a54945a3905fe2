"""The level where there is no object, and its drift from one projection to the next."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.line_integrals import Block, LineIntegrals
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.statistics import columns_from_centre, edge_levels, edge_width, running_mean, scatter
from tomokit.preparation.survey import Survey

FLAT = 0.015
"""The background varies by less than this share of the object's contrast."""

FAINT = 0.003
"""In line integrals, a level below this share of the contrast may be the object's own tail, and stays."""

LEAST_AIR = 0.04
"""The share of the detector that must never see the object, for the drift to be measured there."""

CONTAINED = 0.05
"""The object stays within the detector if no view's edge is above this share of the peak."""

LEAST_GAIN_DRIFT = 0.01
MOST_COLOUR = 12


def remove_tilt(scan: LineIntegrals, outline: Survey, options: PrepareOptions) -> tuple[LineIntegrals, list[str]]:
    """Subtract a background that slopes across the detector, as an uneven beam with no flat gives."""
    width = scan.shape[2]
    edge, lever = edge_width(width), columns_from_centre(width)
    if options.background != "auto" or width < 16 * edge:
        return scan, []
    inner = slice(2 * edge, -2 * edge)
    outer_rise, inner_rise = (
        np.diff(edge_levels(part))[:, 0] for part in (outline.profiles, outline.profiles[:, inner])
    )
    slope = outer_rise.mean() / (width - edge)
    # An object that reaches an edge does so only in some views, and lifts that edge by no straight line.
    misfit = np.abs([outer_rise - slope * (width - edge), inner_rise - slope * (width - 5 * edge)]).max()
    stripes = 0 if scan.pattern is None else scan.pattern.std(dtype=np.float64)  # Their smooth part is still there.
    if abs(slope) * width <= max(4 * misfit, 3 * stripes, FAINT * outline.contrast):
        return scan, []
    return scan.less(slope * lever), [f"Tilt: {slope * width:+.2g} across the detector, subtracted (background=0)."]


def find_air(outline: Survey) -> NDArray[np.bool_]:
    """(rows, columns): the pixels, from each edge inwards, that the object reaches in no view."""
    width = outline.means.shape[2]
    edge = edge_width(width)
    tolerance = FLAT * outline.contrast + 5 * outline.error / np.sqrt(edge)
    means = outline.sign * outline.means
    base = np.quantile(edge_levels(means), 0.1, axis=(1, 2))
    level = np.all(
        [np.abs(running_mean(mean, edge) - own) < tolerance for mean, own in zip(means, base, strict=True)], 0
    )
    # The inner part of each run may hold the object's faint rim, or its outermost views.
    left, right = (0.75 * np.cumprod(side, 1).sum(1, keepdims=True) - 1 for side in (level, level[:, ::-1]))
    air = (np.arange(width) < left) | (np.arange(width)[::-1] < right)
    return air & (LEAST_AIR <= air.mean() < 0.98 and tolerance < 10 * FLAT * outline.contrast)


def coarse_noise(scan: LineIntegrals, air: NDArray[np.bool_], sigma: float) -> float:
    """The σ of white noise that would disturb sums of neighbouring pixels as much as the scan's own noise does.

    A drift moves both edges of the detector alike, so the difference between them is noise.
    """
    width = scan.shape[2]
    sides = [air & (sign * columns_from_centre(width) > 0) for sign in (-1, 1)]
    if not all(side.any() for side in sides):
        sides = [np.broadcast_to(sign * columns_from_centre(width) > width / 2 - 3, air.shape) for sign in (-1, 1)]
    left, right = scan.map(lambda block: np.column_stack([block[:, side].mean(1) for side in sides]), scan.sampled()).T
    coarse = scatter(left - right) / np.sqrt(sum(1 / side.sum() for side in sides))
    # Beyond this it is no noise, but the object's rim.
    return float(np.clip(coarse, sigma, MOST_COLOUR * sigma))


def remove_level_drift(
    scan: LineIntegrals, air: NDArray[np.bool_], outline: Survey, sigma: float, options: PrepareOptions
) -> LineIntegrals:
    """Subtract each projection's own level: a changing beam, after the logarithm, or a phase offset."""
    if options.drift not in ("auto", "level"):
        return scan
    _, rows, width = scan.shape

    def measure(block: Block) -> NDArray[np.float64]:
        means = block.mean((1, 2), dtype=np.float64)
        beside = block[:, air].mean(1, dtype=np.float64) if air.any() else edge_levels(block).mean((1, 2))
        return np.column_stack([beside, means, edge_levels(block).mean(1)])

    beside, means, *edges = scan.map(measure, scan.sampled()).T
    air_noise, mean_noise = sigma / np.sqrt([air.sum() or 1, rows * width])
    floor = FAINT * outline.contrast / (1 if scan.beam is None and rows == 1 else 20)
    # The object's faint rim can stray into the air too, but that leaves the mean of the whole unchanged.
    in_air = air.any() and beside.std() > max(2 * air_noise, floor) and means.std() > beside.std() / 2
    # With too little air the mean level must serve, as mass is conserved. A true drift moves both edges with it,
    # and an object that overhangs one of them does not.
    follows = (0.75 < np.cov(edge, means)[0, 1] / means.var(ddof=1) < 1.25 for edge in edges)
    in_mean = means.std() > max(2 * mean_noise, floor) and all(follows)
    if options.drift == "auto" and not (in_air or in_mean):
        return scan
    by_mean = not air.any() or (in_mean and air_noise > FAINT * outline.contrast)
    levels = scan.map(measure)[:, int(by_mean)]
    return replace(scan, levels=_denoised(levels, mean_noise if by_mean else air_noise).astype(np.float32))


def remove_background(
    scan: LineIntegrals, air: NDArray[np.bool_], outline: Survey, options: PrepareOptions
) -> tuple[LineIntegrals, str]:
    if options.background != "auto":
        return scan.less(options.background), f"Background: {options.background:g}, as given (background=auto)."
    width = scan.shape[2]
    edge = edge_width(width)
    means = outline.sign * outline.means.astype(np.float64)
    outer, inner = edge_levels(means).ravel(), edge_levels(means[..., edge:-edge]).ravel()
    # The edges that the object keeps furthest from, ranked by their sum so that noise does not tilt them.
    lowest = np.argsort(outer + inner)[: len(outer) // 4]
    level, rise = outer[lowest].mean(), (inner - outer)[lowest].mean()
    error = outline.error / np.sqrt(edge)
    flat = rise < FLAT * outline.contrast / 2 + 3 * error / np.sqrt(len(lowest))
    # An object's fading rim is no background: it rises inwards by a good part of its own height.
    stray = _lift_by_strays(scan, air)
    level -= outline.sign * stray
    plain = abs(level) > max(FAINT * outline.contrast, 4 * error) and (level < 0 or rise < level / 4)
    if not ((flat or air.any()) and (plain or scan.beam is not None)):
        return scan, "Background: none found (background=LEVEL)."
    level = outline.sign * np.median(means.mean(0)[air]) - stray if air.any() else outline.sign * level
    # Where the detector is known to have a pattern of its own, the air shows all of it, not just the fine part.
    patterned = scan.beam is not None or scan.pattern is not None
    return scan.less(
        np.where(air & patterned, outline.means.mean(0) - stray, level)
    ), f"Background: {level:.4g} subtracted, the level beside the object (background=0)."


def _lift_by_strays(scan: LineIntegrals, air: NDArray[np.bool_]) -> float:
    """What foreign projections, which need not be empty beside the object, add to the mean level there."""
    if not air.any():
        return 0.0
    levels = scan.map(lambda block: block[:, air].mean(1, dtype=np.float64), scan.sampled())
    usual = np.abs(levels - np.median(levels)) <= 5 * scatter(levels)
    return float(levels.mean() - levels[usual].mean()) if usual.any() else 0.0


def remove_gain_drift(scan: LineIntegrals, outline: Survey, sigma: float, options: PrepareOptions) -> LineIntegrals:
    """Scale each projection to the common mass, which only a changing gain can alter while the object is in view."""
    likely = scan.beam is None and outline.overhang.max() < CONTAINED
    if not (options.drift == "gain" or (options.drift == "auto" and likely)):
        return scan

    def mean(block: Block) -> NDArray[np.float64]:
        return block.mean((1, 2), dtype=np.float64)

    masses, noise = scan.map(mean, scan.sampled()), sigma / np.sqrt(scan.shape[1] * scan.shape[2])
    typical = np.median(masses)
    drifts = scatter(masses) > max(2 * noise, LEAST_GAIN_DRIFT * abs(typical))
    if (options.drift == "auto" and not drifts) or abs(typical) <= 2 * masses.std():
        return scan
    return replace(scan, gains=(1 + _denoised(scan.map(mean), noise) / typical).clip(0.1).astype(np.float32))


def describe_drift(scan: LineIntegrals, options: PrepareOptions) -> str:
    evened = [] if scan.levels is None else [f"a level that varies by {scan.levels.std(dtype=np.float64):.2g}"]
    evened += [] if scan.gains is None else [f"a gain that varies by {scan.gains.std():.1%}"]
    if evened:
        return f"Drift: evened out {' and '.join(evened)} (drift=off)."
    return f"Drift: {'not looked for' if options.drift == 'off' else 'none found'} (drift=level|gain)."


def _denoised(values: NDArray[np.float64], noise: float) -> NDArray[np.float64]:
    """The departures from the mean, shrunk by the share of their variance that is noise."""
    variance = values.var()
    return (values - values.mean()) * (max(0, 1 - noise**2 / variance) if variance else 0)
