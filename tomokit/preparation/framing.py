"""The working frame: the stretch of the detector that holds the object, at the width where angles are found."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.line_integrals import Block, LineIntegrals
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.statistics import columns_from_centre, edge_levels, edge_width, running_mean
from tomokit.preparation.survey import Survey

WIDEST_UNBINNED, BINNED_WIDTH, NARROWEST = 128, 101, 32
"""Angles come out no better from more pixels than these, only more slowly."""

TRUNCATED = 0.15
"""The object is larger than the field of view if the edges are typically above this share of the peak."""

FADE = 0.2
"""What the detector missed is stood in for by a fade to zero over this share of its width."""

MARGIN = 1.06
"""The frame is this much wider than the object seems, whose rim may be too faint to see."""


@dataclass(frozen=True)
class Frame:
    """`width` samples, `step` detector pixels apart, about a centre that may differ for each projection."""

    detector: int
    width: int
    step: float
    offsets: NDArray[np.float64] | None
    fade: int = 0

    @property
    def is_detector(self) -> bool:
        return self.offsets is None and self.step == 1 and self.width == self.detector

    def __call__(self, block: Block, projections: slice | NDArray[np.intp]) -> Block:
        """Band-limited resampling of (L, any, detector), which keeps white noise white."""
        if self.is_detector:
            return block
        if self.fade:
            ramp = np.cos(np.linspace(0, np.pi / 2, self.fade + 2, dtype=np.float32)[1:-1]) ** 2
            edges = edge_levels(block)
            block = np.concatenate([edges[..., :1] * ramp[::-1], block, edges[..., 1:] * ramp], -1)
        period, omega, synthesis = self._fourier
        spectra = np.fft.rfft(block, period)[..., : len(omega)]
        if self.offsets is not None:
            spectra *= np.exp(1j * self.offsets[projections, None, None] * omega).astype(np.complex64)
        lines = (spectra.reshape(-1, len(omega)) @ synthesis).real.astype(np.float32)
        return lines.reshape(*block.shape[:2], self.width)

    @cached_property
    def _fourier(self) -> tuple[int, NDArray[np.float64], NDArray[np.complex64]]:
        length = self.detector + 2 * self.fade
        reach = self.width * self.step / 2 + (0 if self.offsets is None else np.abs(self.offsets).max())
        period = 64 * math.ceil((max(length, length / 2 + reach) + 8 * self.step) / 64)  # So that nothing wraps round.
        omega = 2 * np.pi / period * np.arange(math.ceil(period / 2 / self.step), dtype=np.float64)
        places = (length - 1) / 2 + self.step * columns_from_centre(self.width)
        synthesis = np.exp(1j * np.outer(omega, places)) * np.where(omega > 0, 2, 1)[:, None] / period
        return period, omega, synthesis.astype(np.complex64)


def choose_frame(
    scan: LineIntegrals, offsets: NDArray[np.float64] | None, outline: Survey, sigma: float, options: PrepareOptions
) -> tuple[Frame, str]:
    detector, fade = scan.shape[2], 0
    extent, view = detector, "the whole detector"
    if np.median(outline.overhang) > TRUNCATED and outline.contrast > 10 * outline.error and detector >= NARROWEST:
        fade = round(FADE * detector)
        extent = detector + 2 * fade + (0 if offsets is None else 2 * math.ceil(np.abs(offsets).max()))
        view = "the detector and a fading margin, since the object overhangs it"
    elif offsets is not None or detector > WIDEST_UNBINNED:
        needed = max(NARROWEST, 2 * math.ceil(MARGIN * _radius(scan, offsets, sigma)) + 2 + detector % 2)
        small = detector > WIDEST_UNBINNED and needed < 0.9 * detector
        if small or (needed > MARGIN * detector and offsets is not None):
            extent, view = needed, f"the {needed} pixels that hold the object"
    width = min(extent, options.working_size or (extent if extent <= WIDEST_UNBINNED else BINNED_WIDTH))
    if options.working_size is None and options.size is not None and options.size <= WIDEST_UNBINNED:
        width = min(extent, max(NARROWEST if extent != detector else 0, options.size))
    frame = Frame(detector, width, extent / width, offsets, fade)
    binning = f", binned to {width}" if width < extent else ""
    return frame, f"Frame: angles are found on {view}{binning} (working_size=N)."


def _radius(scan: LineIntegrals, offsets: NDArray[np.float64] | None, sigma: float) -> float:
    """How far from the centre the object reaches: faintly in the mean of all views, or plainly in any one."""
    sampled, (_, rows, width) = scan.sampled(2**20), scan.shape
    edge, bands = edge_width(width), np.arange(0, rows, -(-rows // 8))
    heights = np.diff([*bands, rows])[:, None]
    profiles = scan.map(lambda block: np.add.reduceat(block, bands, 1) / heights, sampled)
    profiles, noise = running_mean(profiles, edge), sigma / np.sqrt(edge * heights.min())
    places = columns_from_centre(width) - (np.zeros(len(sampled)) if offsets is None else offsets[sampled])[:, None]
    distances = np.abs(places).round().astype(int)

    plain = np.abs(profiles).max(1) > max(0.03 * np.quantile(np.abs(profiles).max((1, 2)), 0.5), 6 * noise)
    seen = np.bincount(distances.ravel()).clip(1)
    mean = np.abs(np.bincount(distances.ravel(), profiles.mean(1).ravel())) / np.maximum(seen, len(sampled))
    faint = np.flatnonzero(mean > 0.005 * mean.max() + 4 * noise / np.sqrt(len(sampled)))
    reach = max(np.quantile((distances * plain).max(1), 0.995), faint.max(initial=0))
    return float(reach) if reach else width / 2
