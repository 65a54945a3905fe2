"""The working frame: the stretch of the detector that holds the object, at the width where angles are found."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.line_integrals import Block, LineIntegrals
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.statistics import columns_from_centre, edge_levels, edge_width, running_mean
from tomokit.preparation.survey import Survey

WIDEST_UNBINNED, BINNED_WIDTH, NARROWEST = 128, 101, 32
"""Angles come out no better from more pixels than these, only more slowly."""

TRUNCATED, PLAINLY_TRUNCATED = 0.15, 0.4
"""The object overhangs the detector if an edge is above these shares of the peak: typically, or from any side."""

DISPLACED = 0.08
"""An axis so far from the centre, as a share of the width, was put there to widen the view."""

WIDEST = 176
"""The most pixels in a frame that reaches beyond the detector."""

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

    margin: int = 0
    """By how many detector pixels the image should reach beyond the detector's width on each side."""

    interior: bool = False

    @property
    def is_detector(self) -> bool:
        return self.offsets is None and self.step == 1 and self.width == self.detector

    @property
    def unseen(self) -> tuple[int, int]:
        """How many samples on the left and on the right hold only the fade."""
        places = self.step * columns_from_centre(self.width) + (0 if self.offsets is None else np.median(self.offsets))
        last = (self.detector - self.step) / 2 + 1e-6
        return (int(np.sum(places < -last)), int(np.sum(places > last))) if self.fade else (0, 0)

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


def overhanging(outline: Survey) -> NDArray[np.bool_]:
    """(2,): whether the object reaches past the left edge, and past the right one."""
    plain = outline.contrast > 10 * outline.error and outline.means.shape[2] >= NARROWEST
    _, rows, width = outline.means.shape
    edge = max(1, width // 50)
    levels = np.abs([outline.profiles[:, :edge].mean(1), outline.profiles[:, -edge:].mean(1)])
    shares = (levels - 3 * outline.error / np.sqrt(rows * edge)) / (np.abs(outline.profiles).max() or 1)
    overhangs = np.median(shares.max(0)) > TRUNCATED or shares.max() > PLAINLY_TRUNCATED
    return (shares.max(1) > TRUNCATED) & (plain and overhangs)


def choose_frame(
    scan: LineIntegrals, offsets: NDArray[np.float64] | None, outline: Survey, sigma: float, options: PrepareOptions
) -> tuple[Frame, str]:
    detector = scan.shape[2]
    if overhanging(outline).any():
        frame = _overhanging_frame(detector, offsets, overhanging(outline), options)
        view = "the detector and an unseen margin, since the object overhangs it"
    else:
        extent, view = detector, "the whole detector"
        if offsets is not None or detector > WIDEST_UNBINNED:
            needed = _extent(_radius(scan, offsets, sigma), detector)
            small = detector > WIDEST_UNBINNED and needed < 0.9 * detector
            if small or (needed > MARGIN * detector and offsets is not None):
                extent, view = needed, f"the {needed} pixels that hold the object"
        width = min(extent, options.working_size or (extent if extent <= WIDEST_UNBINNED else BINNED_WIDTH))
        if options.working_size is None and options.size is not None and options.size <= WIDEST_UNBINNED:
            width = min(extent, max(NARROWEST if extent != detector else 0, options.size))
        frame = Frame(detector, width, extent / width, offsets)
    binning = f", binned to {frame.width}" if frame.step > 1 else ""
    return frame, f"Frame: angles are found on {view}{binning} (working_size=N)."


def unmoved_frame(scan: LineIntegrals, frame: Frame, sigma: float) -> Frame:
    """A frame of the same width that stays in place and holds the object, wherever its centroid or the axis is."""
    if frame.fade and frame.margin:
        return Frame(
            frame.detector,
            frame.width,
            max(1, (frame.detector + 2 * frame.fade) / frame.width),
            None,
            frame.fade,
            0,
            True,
        )
    if frame.offsets is None or not np.ptp(frame.offsets):
        return frame
    middle, orbit = round(np.quantile(frame.offsets, [0.01, 0.99]).mean()), np.ptp(frame.offsets)
    offsets = np.full(len(frame.offsets), float(middle))
    # In less than a full turn, the axis lies to one side of the centroids' middle.
    needed = min(_extent(_radius(scan, offsets, sigma) + orbit / 8, frame.detector), frame.detector + 2 * abs(middle))
    step = needed / frame.width if needed > MARGIN * frame.width * frame.step else frame.step
    return replace(frame, step=step, offsets=offsets if middle else None)


def _overhanging_frame(
    detector: int, offsets: NDArray[np.float64] | None, sides: NDArray[np.bool_], options: PrepareOptions
) -> Frame:
    """About the axis, to the nearest pixel, and out to the further edge and any fade beyond it."""
    axis, fade = 0 if offsets is None else round(float(np.median(offsets))), round(FADE * detector)
    displaced = abs(axis) > DISPLACED * detector
    interior = not displaced or bool(sides[int(axis < 0)])
    extent, margin = detector + 2 * abs(axis) + 2 * fade * interior, abs(axis) * displaced
    if options.working_size is not None:
        width = min(extent, options.working_size)
    else:
        step = 1 if detector + 2 * margin <= WIDEST_UNBINNED else (detector + 2 * margin) / BINNED_WIDTH
        if options.size is not None and options.size <= WIDEST_UNBINNED:
            step = max(1, (detector + 2 * margin) / max(NARROWEST, options.size))
        width = min(WIDEST, round(extent / step))
    offsets = np.full(len(offsets), float(axis)) if offsets is not None and axis else None
    return Frame(detector, width, extent / width, offsets, fade, margin, interior)


def _extent(radius: float, detector: int) -> int:
    return max(NARROWEST, 2 * math.ceil(MARGIN * radius) + 2 + detector % 2)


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
