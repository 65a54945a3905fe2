"""What preparation could not put right. A solver may fit such data well, so the verdict has to be told."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Finding, Scan
from tomokit.preparation.counts import at_full_scale
from tomokit.preparation.line_integrals import LineIntegrals

MOST_LEFT_OUT, MOST_DEAD = 0.1, 0.1

MOST_CLIPPED = 0.01
"""The share of the values that may lie at either end of the detector's range."""

SAMPLE_VALUES = 2**19


def check_result(scan: Scan, integrals: LineIntegrals, sigma: float) -> tuple[Finding, ...]:
    """Findings about the line integrals made from `scan`, whose noise is `sigma`."""
    sampled, stride = integrals.sampled(SAMPLE_VALUES), 1 + integrals.shape[1] // 16
    rows = np.s_[stride // 2 :: stride]
    stored = np.concatenate([block[:, rows].copy() for _, block in integrals.stored(sampled)])
    alive = np.ones(stored.shape[1:], bool) if integrals.dead is None else ~integrals.dead[rows]
    values, dark = stored[:, alive], integrals.dark
    masses = integrals.map(lambda block: block.mean((1, 2), dtype=np.float64), sampled)
    noisy = sigma > 0.01 * abs(masses.mean())
    return (
        *_on_mass(masses),
        *_on_saturation(values[np.isfinite(values)], scan.flats if dark is not None else None, noisy),
        *(() if dark is None else _on_starvation(values - dark[rows][alive])),
        *_on_losses(1 - integrals.shape[0] / scan.frames.shape[0], integrals.dead),
    )


def _on_mass(masses: NDArray[np.float64]) -> Iterator[Finding]:
    if masses.mean() < -3 * masses.std() / np.sqrt(len(masses)):
        yield Finding(
            "doubtful",
            "The line integrals add up to less than zero, so the image is a negative of any absorbing object.",
            "For a bright field, --set values=counts, with dark=LEVEL if it has an offset. Negate a phase image.",
        )


def _on_saturation(values: NDArray[np.float32], flats: NDArray[Any] | None, noisy: bool) -> Iterator[Finding]:
    """Without noise, open beam also piles up at one value. Then only a converter's full scale shows clipping."""
    if not values.size:
        return
    ceiling = values.max()
    piled = np.sum(values == ceiling) > 10 * np.sum(values == values.max(where=values < ceiling, initial=-np.inf))
    shares = {"the values": np.mean(values == ceiling) if at_full_scale(ceiling) or (noisy and piled) else 0}
    if flats is not None and at_full_scale(flats.max()) and np.median(flats) > flats.max() / 2:
        shares["the flats"] = np.mean(flats == flats.max())
    if parts := [f"{share:.0%} of {name}" for name, share in shares.items() if share > MOST_CLIPPED]:
        yield Finding(
            "doubtful",
            f"The detector is saturated: {' and '.join(parts)} are at its largest reading.",
            "What lay beyond that is lost. Measure again with a shorter exposure.",
        )


def _on_starvation(counts: NDArray[np.float32]) -> Iterator[Finding]:
    if counts.size and (share := np.mean(counts <= 0)) > MOST_CLIPPED:
        yield Finding(
            "doubtful",
            f"{share:.0%} of the counts are not above the dark level, so their line integrals are guessed.",
            "Check the darks, or give an offset with --set dark=LEVEL. An opaque object needs a harder beam.",
        )


def _on_losses(left_out: float, dead: NDArray[np.bool_] | None) -> Iterator[Finding]:
    if left_out > MOST_LEFT_OUT:
        yield Finding(
            "doubtful",
            f"{left_out:.0%} of the projections are blank, broken or foreign, and were left out.",
            "Check that the scan ran to its end, and that all of its files were copied.",
        )
    if dead is not None and dead.mean() > MOST_DEAD:
        yield Finding(
            "doubtful",
            f"{dead.mean():.0%} of the detector's pixels are dead, and were filled in from their neighbours.",
            "Check the flats, or crop the frames to the part of the detector that works.",
        )
