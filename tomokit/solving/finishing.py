"""From an estimate, in the problem's frame and units, to a result in the input's."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.assessment.evidence import Assessment, worst_first
from tomokit.interfaces import Estimate, Finding, Frames, Monitor
from tomokit.numerics import align_angles, wrap
from tomokit.preparation.prepared import Prepared
from tomokit.reading import may_be_degrees
from tomokit.result import Result
from tomokit.settings import Settings
from tomokit.solving.describing import fan_angle, instrument_findings, instrument_notes, projector_notes
from tomokit.solving.frame_poses import GAINS, pose_fields, pose_notes, recorded_shifts, straightened
from tomokit.solving.full_size import judged_at_full_size
from tomokit.solving.handedness import followed_angles, why_hand_is_unknown
from tomokit.solving.instruments import as_solved
from tomokit.solving.objects import merged
from tomokit.solving.posing import input_count, unit_scale
from tomokit.solving.shifts import NEGLIGIBLE_SHIFT, about_the_axis, fit_orbit, total_shifts
from tomokit.solving.slabs import SlabSolver, detector_sigma
from tomokit.solving.starts import earlier_shifts
from tomokit.solving.volumes import fill_volume
from tomokit.storage.imod import GIVEN_ANGLES
from tomokit.storage.instrument_record import record_of
from tomokit.storage.slices import Slices, SlicesInMemory
from tomokit.workers import Workers


def finish(
    prepared: Prepared,
    estimate: Estimate,
    assessment: Assessment | None,
    settings: Settings,
    monitor: Monitor | None = None,
    workers: Workers | None = None,
    slices: Slices | None = None,
) -> Result:
    """The result that `estimate`, as `solve` returns it, stands for. A volume gathers in `slices`, or in memory."""
    assessment = assessment or _unassessed(estimate, len(prepared.kept))
    result = _finished(prepared, estimate, assessment, settings, monitor, workers, slices)
    if not estimate.others:
        return result
    others = [replace(other, instrument=estimate.instrument) for other in estimate.others]
    return merged([result, *(_finished(prepared, other, assessment, settings, monitor, workers) for other in others)])


def _finished(
    prepared: Prepared,
    estimate: Estimate,
    assessment: Assessment,
    settings: Settings,
    monitor: Monitor | None,
    workers: Workers | None,
    slices: Slices | None = None,
) -> Result:
    assert estimate.angles is not None
    tight, (prepared, instrument) = prepared, as_solved(prepared, estimate, settings)
    rows, width = prepared.line_integrals.shape[1], prepared.field
    # A tiny negative angle would wrap to exactly 2π; the second modulo takes that to 0.
    angles = _array(estimate.angles) % math.tau % math.tau
    shifts = total_shifts(prepared, None if estimate.shifts is None else _array(estimate.shifts), instrument.axis)
    prepared, shifts = straightened(prepared, estimate, shifts)
    has_own_nods = estimate.nods is not None
    estimate, nod_notes = _with_known_nods(prepared, estimate, settings)
    assert estimate.image is not None and estimate.pmf is not None
    poses = pose_fields(prepared, estimate)

    volume: Frames | None = None
    zoom = prepared.step * prepared.size / width  # Pixels of the image for each of the assessment's.
    exact_angles = settings.solver.needs_angles and settings.earlier is None
    # A symmetric image stays about its own centre.
    stays = estimate.symmetry > 1 and not exact_angles
    on_axis = shifts if shifts is None or stays else about_the_axis(prepared, angles, shifts, exact_angles)
    moves = shifts is not None and on_axis is not None and np.nanmax(np.abs(on_axis - shifts)) > NEGLIGIBLE_SHIFT
    # From known angles, users expect the image about the axis, as every other program gives it.
    must_move = moves and (prepared.shifts == "axis" or settings.solver.needs_angles)
    if _solved_on_output_grid(prepared) and not must_move:
        first = (len(estimate.image) - prepared.size) // 2
        inner = slice(first, first + prepared.size)
        image = (_array(estimate.image)[inner, inner] / unit_scale(prepared.layers[:, 0])).astype(np.float32)
    else:
        if not has_own_nods:  # Nods are about the centre of the volume with which they were found.
            keeps = settings.solver.needs_angles and prepared.shifts in ("auto", "each")
            # The slices then lie where the earlier volume's do, wherever these rows have their centroid.
            inherited = prepared.placement.is_earlier and (keeps or estimate.nods is not None)
            shifts = earlier_shifts(prepared, settings.earlier) if inherited else on_axis
        slices = slices or SlicesInMemory(volume_shape(prepared))
        method = SlabSolver.of(prepared, instrument, angles, shifts, settings, estimate.symmetry, tight)
        nods = None if estimate.nods is None else _array(estimate.nods)
        findings = fill_volume(slices, prepared, method, nods, monitor or Monitor(), workers or Workers())
        assessment = replace(assessment, findings=_worst_first(*assessment.findings, *findings))
        image, volume = np.array(slices.volume[rows // 2]), slices.volume if rows > 1 else None
        if len(assessment.frc) and nods is None:
            assessment, zoom = judged_at_full_size(assessment, prepared, method, slices.volume, zoom), 1.0

    findings = (*prepared.findings, *instrument_findings(prepared, settings), *assessment.findings)
    assessment = replace(assessment, findings=_worst_first(*findings))
    assessment = _with_likely_unit(assessment, prepared, settings)
    pixel_size = instrument.beam.pixel_size if instrument.beam else prepared.pixel_size
    pitch = pixel_size or 1.0
    placed, pmf = np.isfinite(angles), _array(estimate.pmf)
    rejected = dict.fromkeys(prepared.kept[~placed].tolist(), "It fits no view of the object.")

    def in_input_order(values: NDArray[Any]) -> NDArray[Any]:
        spread = np.full(input_count(prepared), np.nan, values.dtype)
        spread[prepared.kept[placed]] = values[placed]
        return spread

    if (across := recorded_shifts(prepared)).any() or shifts is not None:
        shifts = across + (0 if shifts is None else shifts * poses.get("magnifications", 1))
    failed, followed = assessment.verdict == "failed", followed_angles(prepared, angles, settings)
    doubt = "the run has failed" if failed else why_hand_is_unknown(prepared, instrument, followed, settings)
    details = {} if estimate.gains is None else {GAINS: in_input_order(_array(estimate.gains))}
    if volume is not None and followed is not None and (prepared.left_out or rejected):
        details[GIVEN_ANGLES] = followed

    return Result(
        image=image,
        volume=volume,
        angles=in_input_order(angles),
        shifts=None if shifts is None else in_input_order(shifts),
        slants=in_input_order(poses["slants"]) if "slants" in poses else None,
        heights=in_input_order(poses["heights"]) if "heights" in poses else None,
        nods=in_input_order(poses["nods"]) if "nods" in poses else None,
        magnifications=in_input_order(poses["magnifications"]) if "magnifications" in poses else None,
        handedness="unknown" if doubt else "known",
        details=details,
        pmf=pmf / pmf.sum(),
        symmetry=estimate.symmetry,
        verdict=assessment.verdict,
        findings=assessment.findings,
        solver=settings.solver.name,
        sigma=float(detector_sigma(prepared, instrument)),
        fan_angle=fan_angle(instrument),
        instrument=record_of(instrument) | {"field": width},
        pixel_size=pitch * width / prepared.size,
        slice_spacing=None if volume is None else pitch,
        pixel_unit="m" if pixel_size else "detector pixel",
        angle_uncertainty=in_input_order(assessment.angle_uncertainty),
        residuals=in_input_order(_relative(assessment.residuals)),
        frc_frequencies=assessment.frc_frequencies / np.float32(zoom),
        frc=assessment.frc,
        resolution=math.nan if failed else float(assessment.resolution * zoom),
        exhibits=assessment.exhibits,
        left_out=dict(sorted((prepared.left_out | rejected).items())),
        notes=(
            *prepared.decisions,
            *settings.notes,
            *instrument_notes(instrument, prepared, settings),
            *projector_notes(settings),
            *_symmetry(estimate.symmetry, settings),
            *_motion(angles, None if failed else shifts, prepared.line_integrals.shape[2]),
            *pose_notes(poses),
            *nod_notes,
            *[_handedness(doubt)] * (volume is not None),
            *_comparison(prepared, angles, settings),
        ),
    )


def volume_shape(prepared: Prepared, estimate: Estimate | None = None) -> tuple[int, int, int]:
    if prepared.raw and estimate and estimate.instrument and estimate.instrument.sampling.raw:
        prepared = prepared.raw
    return prepared.line_integrals.shape[1], prepared.size, prepared.size


def _with_known_nods(prepared: Prepared, estimate: Estimate, settings: Settings) -> tuple[Estimate, tuple[str, ...]]:
    """With the nods of the file or of an earlier result, where the volume can be made with them."""
    placement, rows = prepared.placement, prepared.line_integrals.shape[1]
    if placement.nods is None:
        return estimate, ()
    label = "Nods of the result given with --init" if placement.is_earlier else "Recorded nod"
    if estimate.nods is not None or (estimate.flattened is not None and placement.is_earlier):
        return estimate, (f"{label}: not used, as the solver has fitted the poses itself.",)
    if not settings.solver.needs_angles and not placement.is_earlier:
        return estimate, (f"{label}: not used, as its sign holds only for the recorded angles (--solver tv).",)
    if rows == 1 or rows < getattr(prepared.line_integrals, "detector_rows", rows):
        return estimate, (f"{label}: not used, as the rays through these slices also pass other rows (--rows).",)
    nods = torch.from_numpy(placement.nods[prepared.kept])
    return replace(estimate, nods=nods), (f"{label}: the volume is made along the rays that this gives.",)


def _handedness(doubt: str | None) -> str:
    if doubt:
        return f"Handedness: unknown, as {doubt}. The volume may be the object's mirror image."
    return "Handedness: known, from the sense of the angles and the direction of the axis."


def _array(tensor: Tensor) -> NDArray[np.float64]:
    return tensor.detach().cpu().double().numpy()


def _solved_on_output_grid(prepared: Prepared) -> bool:
    spare = prepared.layers.shape[-1] - prepared.size
    covers = spare == 0 or (spare > 0 and spare % 2 == 0 and any(prepared.unseen))
    return (
        prepared.line_integrals.shape[1] == 1 and covers and math.isclose(prepared.step * prepared.size, prepared.field)
    )


def _relative(residuals: NDArray[np.float32]) -> NDArray[np.float32]:
    finite = residuals[np.isfinite(residuals)]
    return residuals / (np.median(finite) or 1) if len(finite) else residuals


def _worst_first(*findings: Finding) -> tuple[Finding, ...]:
    return worst_first(dict.fromkeys(findings))


def _unassessed(estimate: Estimate, count: int) -> Assessment:
    skipped = Finding("doubtful", "The result was not assessed.", "Run again with assess=true.")
    unknown, empty = np.full(count, np.nan, np.float32), np.empty(0, np.float32)
    return Assessment(
        findings=_worst_first(*estimate.findings, skipped),
        residuals=unknown,
        angle_uncertainty=unknown,
        frc_frequencies=empty,
        frc=empty,
        resolution=math.nan,
    )


def _with_likely_unit(assessment: Assessment, prepared: Prepared, settings: Settings) -> Assessment:
    """A scan of many turns is possible, so such angles are questioned only when the result is."""
    recorded = prepared.recorded_angles if settings.solver.needs_angles else None
    angles = recorded if settings.angles is None else settings.angles
    if assessment.verdict == "reliable" or angles is None or not may_be_degrees(angles):
        return assessment
    turns = np.ptp(angles[np.isfinite(angles)]) / math.tau
    hint = Finding(
        assessment.verdict,
        f"Taken as radians, the angles span {turns:.0f} turns. They may be in degrees.",
        "Convert an array with numpy.radians. For a file, --set angle_unit=degrees.",
    )
    return replace(assessment, findings=(hint, *assessment.findings))


def _symmetry(order: int, settings: Settings) -> tuple[str, ...]:
    source = "as given" if settings.symmetry else "as the projections show"
    note = f"Symmetry: {order}-fold, {source}. Angles that differ by {360 / order:.4g}° look the same (--symmetry)."
    return (note,) * (order > 1)


def _motion(angles: NDArray[np.float64], shifts: NDArray[np.float64] | None, width: int) -> tuple[str, ...]:
    if shifts is None:
        return ()
    orbit = fit_orbit(angles, shifts)
    if abs(orbit.axis) > width / 2:
        return ("Axis: these angles and shifts do not tell where it lies (axis=PIXELS).",)
    straying = np.nanstd(shifts - orbit.wave(angles))
    return (
        f"Axis: {orbit.axis:+z.2f} pixels from the detector's centre. Projections are moved by a further "
        f"{straying:.2f} pixels, root mean square (shifts=none|axis|each).",
    )


def _comparison(prepared: Prepared, angles: NDArray[np.float64], settings: Settings) -> tuple[str, ...]:
    """How the angles found compare with those in the file, if the solver never saw them."""
    if prepared.recorded_angles is None or settings.solver.needs_angles or settings.angles is prepared.recorded_angles:
        return ()
    found, recorded = torch.tensor(angles), torch.tensor(prepared.recorded_angles[prepared.kept], dtype=torch.float64)
    if not (found + recorded).isfinite().any():
        return ()
    sign, offset = align_angles(found, recorded)
    errors = wrap(sign * found + offset - recorded).abs().rad2deg().numpy()
    median, ninetieth = np.nanpercentile(errors, [50, 90])
    unused = "The recorded angles were not used. " * (settings.angles is None)
    return (
        f"{unused}After the best rotation and reflection, the angles found differ from the recorded "
        f"ones by {median:.2f}° (median) and {ninetieth:.2f}° (90th percentile).",
    )
