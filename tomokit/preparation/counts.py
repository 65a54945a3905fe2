"""Telling counts from line integrals, and the Beer-Lambert law."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.preparation.line_integrals import LineIntegrals, fill_gaps
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.statistics import edge_levels, running_median, scatter

WEAKEST_BEAM = 0.02
"""A pixel whose flat is below this share of the median one is dead."""

FULL_SCALES = np.array([*(2**bits - 1 for bits in range(8, 33)), 2**16 - 4, 2**16 - 16, 2**16 - 64], np.float32)
"""The largest readings of converters, and of those whose 14, 12 or 10 bits fill the top of a word."""


def take_logarithm(
    scan: LineIntegrals, flats: NDArray[Any] | None, darks: NDArray[Any] | None, options: PrepareOptions
) -> tuple[LineIntegrals, str]:
    """`scan` as line integrals, whichever it holds."""
    if options.values == "integrals":
        return scan, "Values: line integrals, as given (values=counts|integrals)."
    stride = 1 + scan.shape[1] // 16
    if darks is None or options.dark is not None:
        dark = np.full(scan.shape[1:], options.dark or 0, np.float32)
        subtracted = "no dark" if options.dark is None else f"a dark level of {options.dark:g}"
    else:
        dark, subtracted = _typical(darks, scan.rows), "the dark"
    # Some writers store zeros where no flat was taken.
    flat = _typical(flats, scan.rows) if flats is not None and flats.any() else None
    beam = None if flat is None or np.median(flat - dark) <= 0 else flat - dark
    counts = scan.map(lambda block: block[:, stride // 2 :: stride], scan.sampled(2**19)) - dark[stride // 2 :: stride]
    shadow = _casts_a_shadow(counts)
    if options.dark is None and (shadow or beam is not None) and _has_offset(counts):
        raise InputError(
            f"The input looks like a bright field with an offset: its values go down to {counts.min():.5g}, and counts "
            "cannot be negative. Give the reading with no beam by --set dark=LEVEL, which is -32768 for 16-bit counts "
            "stored with a sign. If they are line integrals, say so with --set values=integrals."
        )
    if (
        options.values == "auto"
        and options.dark is None
        and beam is None
        and not (shadow and np.mean(counts > 0) > 0.6)
    ):
        return scan, "Values: line integrals, since the object is no shadow in a bright field (values=counts)."
    if options.values == "auto" and beam is not None and _glows(counts, beam[stride // 2 :: stride]):
        raise InputError(
            "The input has flats, but its edges are dark and the object is bright, as in line integrals. "
            "Say which it holds with --set values=integrals or --set values=counts."
        )
    if np.mean(counts > 0) < 0.5:
        raise InputError(
            "The input is taken as counts, but most values are not above the dark level. "
            "Give that with --set dark=LEVEL. If they are line integrals already, say so with --set values=integrals."
        )
    if beam is None or flat is None:
        level = _open_beam(counts)
        beam, source = np.full_like(dark, level), f"no flat, so the open beam is taken as {level:.5g}"
    else:
        # A pixel that is stuck at full scale stands far above the flat's other pixels.
        stuck = (flat == flat.max()) & (beam > 1.5 * np.median(beam)) & at_full_scale(flat.max())
        beam[(beam < WEAKEST_BEAM * np.median(beam)) | stuck], source = np.nan, "the flat"
        scan = replace(scan, dead=np.isnan(beam) if scan.dead is None else np.isnan(beam) | scan.dead)
    opaque = float(np.log(np.nanmedian(beam) / np.quantile(counts[counts > 0], 1e-3)))
    decision = (
        f"Values: counts, turned to line integrals by −log with {subtracted} and {source}"
        f"{'; zeros and negatives are filled in' if counts.min() <= 0 else ''} (values=integrals)."
    )
    return replace(scan, dark=dark, beam=beam, opaque=opaque), decision


def at_full_scale(reading: float) -> bool:
    return bool(np.isin(np.float32(reading), FULL_SCALES))


def _typical(fields: NDArray[Any], rows: range) -> NDArray[np.float32]:
    """The mean over exposures, without each pixel's extremes, which may be cosmic rays."""
    exposures = np.sort(fields[:, rows.start : rows.stop], 0)
    trim = (len(exposures) + 7) // 10
    mean = exposures[trim : len(exposures) - trim].mean(0, dtype=np.float64).astype(np.float32)
    fill_gaps(mean)
    return mean


def _profile(counts: NDArray[np.float32]) -> NDArray[np.float64]:
    """The mean projection, without its faulty pixels."""
    return running_median(counts.mean((0, 1), dtype=np.float64), 5, "reflect")


def _casts_a_shadow(counts: NDArray[np.float32]) -> bool:
    """Whether the values are clearly higher at the edges than between them, and not near zero there."""
    profile = _profile(counts)
    edges, error = edge_levels(profile), counts.mean(1, dtype=np.float64).std(0).min() / np.sqrt(len(counts))
    darkening, brightening = edges.max() - profile.min(), profile.max() - edges.min()
    darker = edges.mean() - profile.mean() > 2 * error and darkening > 6 * error
    # An object may cover one edge. Then the open side is flat, and the covered one is not.
    quarter = max(2, len(profile) // 8)
    bright, dim = (profile[:quarter], profile[-quarter:])[:: 1 if edges[0] > edges[1] else -1]
    lopsided = np.ptp(edges) > 0.25 * max(darkening, brightening) > 6 * error
    # Or the beam is uneven, and the shadow is still darker than both edges.
    dip, hump = edges.min() - profile.min(), profile.max() - edges.max()
    sunken = dip > max(np.ptp(edges) / 4, 2 * hump, 6 * error)
    # Nothing in a shadow is far brighter than its open side. That is an object on a sloping background.
    covered = np.ptp(bright) < np.ptp(dim) and hump < max(np.ptp(edges) / 2, dip)
    shadow = sunken or covered if lopsided else darker
    return bool(shadow and abs(edges.max()) > 0.2 * darkening)


def _has_offset(counts: NDArray[np.float32]) -> bool:
    """Whether values lie further below zero than noise, a drifting dark or a few faulty readings would put them."""
    low, high = np.quantile(running_median(counts, 5, "reflect"), [0.02, 0.98])
    return bool(low < -max(0.05 * (high - low), 2 * scatter(np.diff(counts))))


def _glows(counts: NDArray[np.float32], beam: NDArray[np.float32]) -> bool:
    """Whether next to nothing reaches either edge, although the flat shows a beam there."""
    profile, lit = _profile(counts), _profile(beam[None])
    return bool(edge_levels(profile).max() < WEAKEST_BEAM * profile.max() and edge_levels(lit).min() > lit.max() / 2)


def _open_beam(counts: NDArray[np.float32]) -> float:
    """The level at the brighter edge, in the views in which the object keeps furthest from it."""
    return float(np.quantile(edge_levels(counts.astype(np.float64)), 0.8))
