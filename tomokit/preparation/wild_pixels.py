"""Single wild readings, such as cosmic rays and scattered photons leave.

A fine feature of the object makes a spike too, but then so does each view beside it.
"""

from dataclasses import replace

import numpy as np

from tomokit.preparation.line_integrals import LineIntegrals
from tomokit.preparation.neighbours import binned, nearest
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.statistics import running_median, scatter, windows

SAMPLE_VALUES, MOST_PROJECTIONS = 2**18, 1500
WITNESSES = 3

MARGIN, DEVIATIONS = 2.0, 7.0
"""A wild spike is this many times as tall as any that other views confirm, plus so many deviations of the noise."""

NOISE_CONFIRMS = 2.5
"""In deviations: a spike of this height is confirmed by chance."""

FAINT = 0.03
"""Spikes below this share of the object's contrast do no harm."""

FEWEST, PLAIN = 3, 1.5
"""The repair is made if so many values exceed the limit by this factor, which the tail of few photons does not."""

NARROWEST = 16


def repair_wild_pixels(scan: LineIntegrals, options: PrepareOptions) -> tuple[LineIntegrals, list[str]]:
    sampled, (_, rows, width) = scan.sampled(SAMPLE_VALUES), scan.shape
    if options.wild_pixels == "off" or width < NARROWEST:
        return scan, []
    stride = 1 + rows // 4
    values = scan.map(lambda block: block[:, stride // 2 :: stride], sampled[:: 1 + len(sampled) // MOST_PROJECTIONS])
    smooth = running_median(values, 5, "reflect")
    spikes = values - smooth
    heights = np.abs(spikes - np.median(spikes, 0))  # What all views share is the detector's, and is mended later.

    like = nearest(np.concatenate([binned(row) for row in smooth.transpose(1, 0, 2)], 1), WITNESSES)
    confirmed = np.minimum(heights, windows(heights, 5).max(-1)[like].min(1))
    # The object's features move across the columns as it turns. A flickering pixel stays in its own.
    noise = scatter(np.diff(values, 2).reshape(-1, width - 2), 0) / np.sqrt(6)
    noise = running_median(np.pad(noise, 1, "edge"), 5, "reflect")
    tallest = (running_median(confirmed.max((0, 1)), 5, "reflect") - NOISE_CONFIRMS * noise).max()
    ceiling = max(MARGIN * tallest, FAINT * np.ptp(smooth.mean(0))) + DEVIATIONS * noise
    excess = heights / ceiling
    # A projection that is wild all over is foreign, and a column that often is has a faulty pixel.
    excess = excess[(excess > 1).mean((1, 2)) < 0.1]
    excess *= (excess > 1).mean(0) < 0.1
    if options.wild_pixels == "auto" and np.sum(excess > PLAIN) < FEWEST:
        return scan, []
    share = f"{100 * np.mean(excess > 1):.2g}%"
    decision = f"Wild pixels: about {share} of the values, replaced by their neighbours (wild_pixels=off)."
    return replace(scan, wild=ceiling.astype(np.float32)), [decision]
