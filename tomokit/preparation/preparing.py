"""The steps of preparation, in order."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Finding, Scan
from tomokit.preparation import background
from tomokit.preparation.centring import find_offsets, wobbles
from tomokit.preparation.checks import check_result
from tomokit.preparation.corrections import correct
from tomokit.preparation.counts import take_logarithm
from tomokit.preparation.framing import Frame, choose_frame, unmoved_frame
from tomokit.preparation.holding import hold
from tomokit.preparation.line_integrals import SAMPLE_VALUES, LineIntegrals
from tomokit.preparation.noise import DIFFERENT, noise_level, open_beam_noise
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.placement import Placement
from tomokit.preparation.prepared import Prepared
from tomokit.preparation.screening import drop_foreign, drop_unusable
from tomokit.preparation.sections import with_section_aligned
from tomokit.preparation.selection import select_rows
from tomokit.preparation.slant import find_axis, folded, quarter_turned
from tomokit.preparation.stacks import has_whole_frames, mixtures, whole_frames
from tomokit.preparation.wild_pixels import repair_wild_pixels
from tomokit.reading import read
from tomokit.reading.arranged import Arranged

SMALLEST_PICTURE = 32

ALIKE = 0.99
"""Rows are all alike if their one layer holds this share of their plain sum."""

FIXED = "Frame: angles are found on the {:.0f} pixels about the axis that hold the object (working_size=N)."


def prepare(scan: Scan, options: PrepareOptions | None = None, *, mixed: bool = False) -> Prepared:
    """Turn `scan` into line integrals and a small, centred copy of them. Each decision rests on the values alone.

    With `mixed`, the projections may show several objects, so those of another mass need not be foreign.
    """
    return prepare_from(scan, options or PrepareOptions(), mixed, None)


def prepare_from(
    scan: Scan,
    options: PrepareOptions,
    mixed: bool,
    earlier: Placement | None,
    tilts: NDArray[np.float64] | None = None,
) -> Prepared:
    """As `prepare`, with the poses of any `earlier` result for the same frames, and any angles that may be used."""
    scan = scan if isinstance(scan.frames, Arranged) else read(scan)
    placement, frames = replace(Placement.of(scan, options, earlier), tilts=tilts), cast(Arranged, scan.frames)
    if not frames.sideways:
        return _prepared(scan, options, mixed, placement)
    is_plain = options.axis is None and options.rows == ":" and scan.flats is None and scan.darks is None
    if not (placement.quarters % 2 or (is_plain and min(frames.shape[1:]) >= SMALLEST_PICTURE)):
        return _prepared(scan, options, mixed, replace(placement, is_directed=False))
    # Swapping rows and columns would mirror the frames. Poses have to turn them.
    stored = replace(frames, axes=(frames.axes[0], frames.axes[2], cast(int, frames.axes[1])))
    flats, darks = (None if each is None else each.swapaxes(1, 2) for each in (scan.flats, scan.darks))
    return _prepared(replace(scan, frames=stored, flats=flats, darks=darks), options, mixed, placement, math.pi / 2)


def _prepared(source: Scan, options: PrepareOptions, mixed: bool, placement: Placement, usual: float = 0.0) -> Prepared:
    """Frames are first given the quarter turns that bring the axis nearest to upright. `usual` is a guess at it."""
    quarters = placement.quarters
    scan = quarter_turned(source, quarters) if quarters else source
    count, height, width = scan.frames.shape
    rows, band = select_rows(scan, options, placement.margin(height, width))
    held, storage = hold(cast(Arranged, scan.frames), band)
    integrals = LineIntegrals(frames=held, kept=np.arange(count), rows=band, detector_rows=height).with_sample()
    integrals, left_out = drop_unusable(integrals)
    integrals, values = take_logarithm(integrals, scan.flats, scan.darks, options)
    integrals, wild = repair_wild_pixels(integrals, options)
    if options.outliers != "off":
        integrals, foreign = drop_foreign(integrals, mixed)
        left_out |= foreign
    estimated = _noise(integrals)
    findings: tuple[Finding, ...] = ()
    if len(rows) == height and options.shifts in ("auto", "each") and options.vertical != "off":
        placement = with_section_aligned(integrals, placement, usual)
        if placement.quarters != quarters:
            return _prepared(source, options, mixed, placement)
    if placement.is_start and placement.is_level and len(rows) == height:
        start = usual if placement.slant is None else placement.slant - quarters * math.pi / 2
        axis = find_axis(integrals, estimated, start)
        findings = axis.findings
        if placement.slant is None and axis.slant and not findings:
            placement = placement.overruled(folded(axis.slant), count)
        elif placement.slant is not None and axis.slant != start:
            placement = placement.overruled(axis.slant + quarters * math.pi / 2, count)
        if placement.quarters != quarters:
            return _prepared(source, options, mixed, placement)
    integrals, outline, air, corrections = correct(integrals, estimated, placement, options)
    findings = (*check_result(scan, integrals, estimated), *findings)
    known = scan.sigma if options.sigma is None else options.sigma
    implied, beam_noise = (known is None and open_beam_noise(integrals, scan.flats, air)) or (math.inf, None)
    if band != rows:
        inner = slice(rows.start - band.start, rows.stop - band.start)
        integrals, air = replace(integrals, window=rows), air[inner]
        outline = replace(outline, means=outline.means[:, inner])
    if placement.slant:
        degrees = math.degrees(placement.slant)
        corrections.append(f"Slant: the axis is turned by {degrees:+.1f}°, {placement.source} (slant=DEGREES).")
    corrections += placement.notes
    offsets, centre = find_offsets(integrals, air, outline, estimated, placement.axis, options, placement.is_section)
    proposed, framing = choose_frame(integrals, offsets, outline, estimated, options)
    weights = mixtures(integrals, proposed, estimated, options.layers) if len(rows) > 1 else None

    is_textured = DIFFERENT * implied < estimated
    full_sigma = implied if is_textured else estimated if known is None else known
    origin = "estimated" if known is None else "as the file records" if options.sigma is None else "as given"
    origin += " from the open beam, as the object has fine texture" * is_textured
    noise = f"Noise: σ = {full_sigma:.4g}, {origin} (--sigma)."
    reduction = _reduction(rows, height, 1 if weights is None else len(weights))
    common = partial(
        Prepared,
        shifts="none"
        if placement.is_section or (options.axis is not None and options.shifts != "each")
        else options.shifts,
        full_sigma=full_sigma,
        kept=integrals.kept,
        left_out=dict(sorted(left_out.items())),
        findings=findings,
        placement=placement,
        quarters=quarters,
        source_row=(height - 1) / 2 + placement.level - rows.start,
        recorded_angles=scan.angles,
        pixel_size=scan.pixel_size,
        from_counts=integrals.beam is not None,
        beam_noise=beam_noise,
        sigma_known=known is not None,
        source_distance=scan.source_distance,
        gain=_gain(weights),
    )

    central = abs(integrals.off_centre - placement.level) <= proposed.step / 2

    def working_copy(integrals: LineIntegrals, frame: Frame, placing: Iterable[str]) -> Prepared:
        layers, sigma = _layers(integrals, frame, weights), full_sigma / math.sqrt(frame.step)
        if known is None and not ((frame.is_detector or (frame.fade and frame.step == 1)) and weights is None):
            # A real detector's noise is not white, so binning and mixing lower it by less than they would.
            seen = slice(frame.unseen[0], frame.width - frame.unseen[1])
            sigma = noise_level(layers[:: 1 + layers.size // SAMPLE_VALUES, :, seen])
        has_frames = has_whole_frames(integrals, frame) and not placement.is_section
        frames = (
            partial(whole_frames, integrals, frame, weights, central) if weights is not None and has_frames else None
        )
        drift = background.describe_drift(integrals, options)
        decisions = (*storage, values, *wild, _listing(left_out), *corrections, drift, *placing, *reduction, noise)
        return common(
            layers=layers,
            sigma=sigma,
            step=frame.step,
            offsets=frame.offsets,
            size=options.size or integrals.shape[2] + 2 * frame.margin,
            axis=0.0 if frame.offsets is None and frame is not proposed else _axis_in(frame, offsets),
            unseen=frame.unseen,
            interior=frame.interior,
            margin=frame.margin,
            line_integrals=integrals,
            whole_frames=frames,
            decisions=(*scan.notes, *decisions),
        )

    prepared = working_copy(integrals, proposed, (centre, framing))
    uneven = replace(integrals, gains=None) if integrals.gains is not None and options.drift == "auto" else integrals
    guessed = options.shifts != "each" and options.axis is None
    unmoved = unmoved_frame(uneven, proposed, estimated) if guessed else proposed
    if uneven is integrals and unmoved is proposed:
        return prepared
    placing = (centre, framing) if unmoved is proposed else (FIXED.format(unmoved.step * unmoved.width),)
    shaky = offsets is not None and wobbles(np.abs(uneven.profiles()), offsets[uneven.sampled()])
    return replace(prepared, raw=working_copy(uneven, unmoved, placing), steady=not (shaky or proposed.fade))


def _noise(scan: LineIntegrals) -> float:
    stride = 1 + scan.shape[1] // 8
    return noise_level(scan.map(lambda block: block[:, stride // 2 :: stride], scan.sampled()))


def _layers(scan: LineIntegrals, frame: Frame, weights: NDArray[np.float32] | None) -> NDArray[np.float32]:
    layers = np.empty((scan.shape[0], 1 if weights is None else len(weights), frame.width), np.float32)
    for place, block in scan.blocks():
        layers[place] = frame(block if weights is None else weights @ block, place)
    return layers


def _axis_in(frame: Frame, offsets: NDArray[np.float64] | None) -> float:
    """A frame with unseen columns keeps to whole pixels, and leaves the rest of the axis's offset to the model."""
    return float(np.median(offsets) - round(float(np.median(offsets)))) if frame.fade and offsets is not None else 0.0


def _gain(weights: NDArray[np.float32] | None) -> float | None:
    """Rows that are all alike make one layer: their sum, over the root of their number."""
    if weights is None:
        return 1.0
    gain = float(weights[0].sum())
    return gain if len(weights) == 1 and gain**2 > ALIKE * weights.shape[1] else None


def _reduction(rows: range, height: int, layers: int) -> list[str]:
    span = f"Rows: {rows.start}:{rows.stop} of {height}"
    if len(rows) == 1:
        return [f"{span} (--rows)."] * (height > 1)
    return [
        f"{span}, mixed into {layers} layer{'s' * (layers > 1)} from which the angles are found (--rows, layers=N)."
    ]


def _listing(left_out: dict[int, str]) -> str:
    numbers = ", ".join(map(str, sorted(left_out)[:12])) + ", ..." * (len(left_out) > 12)
    found = f"{len(left_out):,} blank, NaN or foreign projections left out: {numbers}" if left_out else "none found"
    return f"Outliers: {found} (outliers=off)."
