"""Telling counts from line integrals, and the Beer-Lambert law."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.preparation.line_integrals import LineIntegrals, fill_gaps
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.statistics import edge_levels, running_median

WEAKEST_BEAM = 0.02
"""A pixel whose flat is below this share of the median one is dead."""


def take_logarithm(
    scan: LineIntegrals, flats: NDArray[Any] | None, darks: NDArray[Any] | None, options: PrepareOptions
) -> tuple[LineIntegrals, str]:
    """`scan` as line integrals, whichever it holds."""
    if options.values == "integrals":
        return scan, "Values: line integrals, as given (values=counts|integrals)."
    stride = 1 + scan.shape[1] // 16
    dark = np.zeros(scan.shape[1:], np.float32) if darks is None else _typical(darks, scan.rows)
    beam = None if flats is None else _typical(flats, scan.rows) - dark
    if beam is not None and np.median(beam) <= 0:  # Some writers store zeros where no flat was taken.
        beam = None
    counts = scan.map(lambda block: block[:, stride // 2 :: stride], scan.sampled(2**19)) - dark[stride // 2 :: stride]
    if options.values == "auto" and beam is None and not _casts_a_shadow(counts):
        return scan, "Values: line integrals, since the object is no shadow in a bright field (values=counts)."
    if options.values == "auto" and beam is not None and _glows(counts, beam[stride // 2 :: stride]):
        raise InputError(
            "The input has flats, but its edges are dark and the object is bright, as in line integrals. "
            "Say which it holds with --set values=integrals or --set values=counts."
        )
    if np.mean(counts > 0) < 0.5:
        raise InputError(
            "The input is taken as counts, but most values are not above the dark level. "
            "If they are line integrals already, say so with --set values=integrals."
        )
    if beam is None:
        level = _open_beam(counts)
        beam, source = np.full_like(dark, level), f"no flat, so the open beam is taken as {level:.5g}"
    else:
        beam[beam < WEAKEST_BEAM * np.median(beam)], source = np.nan, "the flat"
        scan = replace(scan, dead=np.isnan(beam) if scan.dead is None else np.isnan(beam) | scan.dead)
    opaque = float(np.log(np.nanmedian(beam) / np.quantile(counts[counts > 0], 1e-3)))
    decision = (
        f"Values: counts, turned to line integrals by −log with {'no' if darks is None else 'the'} dark and {source}"
        f"{'; zeros and negatives are filled in' if counts.min() <= 0 else ''} (values=integrals)."
    )
    return replace(scan, dark=dark, beam=beam, opaque=opaque), decision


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
    """Whether the values are positive, and clearly higher at the edges than between them."""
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
    shadow = sunken or np.ptp(bright) < np.ptp(dim) if lopsided else darker
    return bool(shadow and np.mean(counts > 0) > 0.6 and edges.max() > 0.2 * darkening)


def _glows(counts: NDArray[np.float32], beam: NDArray[np.float32]) -> bool:
    """Whether next to nothing reaches either edge, although the flat shows a beam there."""
    profile, lit = _profile(counts), _profile(beam[None])
    return bool(edge_levels(profile).max() < WEAKEST_BEAM * profile.max() and edge_levels(lit).min() > lit.max() / 2)


def _open_beam(counts: NDArray[np.float32]) -> float:
    """The level at the brighter edge, in the views in which the object keeps furthest from it."""
    return float(np.quantile(edge_levels(counts.astype(np.float64)), 0.8))
