"""The noise level, from the parts of a sinogram in which the object leaves no trace."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.line_integrals import LineIntegrals
from tomokit.preparation.statistics import scatter

FINEST_SHARE = 0.25
"""The share of the frequencies, from the top, that is taken to hold only noise."""


SAMPLE_VALUES, FEWEST_VALUES = 2**18, 1000
"""How many values of the open beam are looked at. The fewest give its noise to about 3%."""

FEWEST_FLATS = 5
"""Fewer may each be the mean of many exposures, which only the air beside the object can show."""

DIFFERENT = 1.25
"""Two measures of the noise disagree if one is so many times the other."""


def noise_level(projections: NDArray[np.floating]) -> float:
    """The standard deviation of white noise in (L, rows, columns), as the root mean square over rows."""
    return float(np.sqrt(np.mean([_variance(projections[:, row]) for row in range(projections.shape[1])])))


def open_beam_noise(
    scan: LineIntegrals, flats: NDArray[Any] | None, air: NDArray[np.bool_]
) -> tuple[float, NDArray[np.float32]] | None:
    """For counts with flats: the σ that the open beam's noise implies for the frames, and a sample of that noise.

    The flats and the air hold no object, and the noise of counts grows in a known way within its shadow.
    """
    if flats is None or scan.beam is None or scan.dark is None or not flats.any():
        return None
    width, rows = scan.shape[2], slice(None, None, 1 + scan.shape[1] // 8)
    frames = scan.map(lambda block: block[:, rows], scan.sampled(SAMPLE_VALUES))
    in_air = _changes(frames[:, air[rows]]) if len(frames) * air[rows].sum() >= 2 * FEWEST_VALUES else None
    exposures = (flats[:, scan.rows.start : scan.rows.stop][:, rows] - scan.dark[rows]) / scan.beam[rows]
    in_flats = _changes(np.nan_to_num(exposures, nan=1)).reshape(-1, width)
    sample = in_flats if in_flats.size >= FEWEST_VALUES and scatter(in_flats) > 0 else None
    if in_air is None and (sample is None or len(flats) < FEWEST_FLATS):
        return None
    if in_air is not None and (sample is None or not 1 / DIFFERENT < scatter(in_air) / scatter(sample) < DIFFERENT):
        sample = np.resize(in_air, (-(-in_air.size // width), width))
    assert sample is not None
    sigma = float(np.sqrt(np.median(_fine_power(sample)) * np.exp(frames, dtype=np.float64).mean()))
    return (sigma, sample.astype(np.float32)) if 0 < sigma < np.inf else None


def _changes(values: NDArray[np.floating]) -> NDArray[np.floating]:
    """What differs within pairs of exposures, but for the beam's brightness. It has one exposure's variance."""
    changes = (values[1::2] - values[:-1:2]) / np.sqrt(2)
    changes -= changes.mean(-1, keepdims=True)
    # That took the noise's own mean too, and would leave it coloured. A value of another line stands in for it.
    return changes + np.roll(changes[..., :1], 1, 0) / np.sqrt(changes.shape[-1])


def _fine_power(lines: NDArray[np.floating]) -> NDArray[np.float64]:
    """(L,): each line's variance, judged by its finest detail."""
    width = lines.shape[1]
    orders = np.arange(width - _fine_orders(width), width)
    cosines = np.cos(np.pi * np.outer(np.arange(width) + 0.5, orders) / width) * np.sqrt(2 / width)
    return np.square(lines @ cosines).mean(1)


def _fine_orders(width: int) -> int:
    return max(2, round(FINEST_SHARE * width))


def _variance(sinogram: NDArray[np.floating]) -> float:
    count, width = sinogram.shape
    change = sinogram - sinogram.mean(0, dtype=np.float64)
    power = _fine_power(change) * count / (count - 1)
    # The bound leaves out foreign projections, and lies so far out for noise that it biases nothing.
    fine = power[power <= np.median(power) * (1.5 + 8 / np.sqrt(_fine_orders(width)))].mean()

    # With little noise, the object's own fine detail outweighs it. The mass has no such part, but is only one
    # number for each projection, and shows no noise at all once normalised. The quietest columns guard against that.
    mass = change.sum(1) / np.sqrt(width)
    mass = mass[np.abs(mass - np.median(mass)) <= 5 * scatter(mass)]
    quietest = min(np.square(scatter(change[:: 1 + count // 2000, column])) for column in (0, 1, -2, -1))
    mass_is_quieter = mass.var() < fine * max(0.05, 1 - 4 * np.sqrt(2 / count))
    slack = max(0.05, 1 - 8 / np.sqrt(min(count, 1000)))
    normalised = mass.var() < quietest * slack / 2
    if normalised:
        return float(quietest if quietest < fine * slack else fine)
    return float(mass.var() if mass_is_quieter else fine)
