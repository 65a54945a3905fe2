"""The last stage: all the files of a finished run, and a report to look at until then."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from tomokit.assessment.evidence import Assessment
from tomokit.errors import InputError
from tomokit.interfaces import Estimate, Finding, Monitor, Solver
from tomokit.numerics.compiled import kernel_notes
from tomokit.preparation.prepared import Prepared
from tomokit.progress import ANNOUNCEMENT
from tomokit.reading import printable
from tomokit.report import write_report, write_summary
from tomokit.result import Result
from tomokit.settings import Settings
from tomokit.solving import finish, volume_shape
from tomokit.solving.frame_poses import AlignedFrames
from tomokit.storage.checkpoint import Checkpoint
from tomokit.storage.exports import write_exports
from tomokit.storage.folder import PREVIEW, REPORT, SUMMARY, RunFolder
from tomokit.storage.ome_zarr import OME_ZARR, write_ome_zarr
from tomokit.storage.result_file import RESULT, save_result
from tomokit.storage.slices import FewSlices

LARGEST_ALIGNED = 10**9

PREVIEWED, LEAST_PREVIEWED = (0.25, 0.5, 0.75), 2**20
"""The heights of a preview's slices, and the fewest voxels that are worth one."""


def write_outputs(
    folder: RunFolder, checkpoint: Checkpoint, result: Result, prepared: Prepared | None, settings: Settings
) -> None:
    """Put the result, its exports, its picture and its report into `folder`: all of them, or none."""
    with folder.publishing(checkpoint) as staging:
        save_result(staging / RESULT, result)
        write_exports(staging, result, _aligned(prepared, result, settings.run.aligned) if prepared else None)
        if settings.run.ome_zarr:
            write_ome_zarr(staging / OME_ZARR, result)
        if settings.workflow is not None:
            settings.workflow.export(result, staging)
        write_summary(staging / SUMMARY, result)
        write_report(staging / REPORT, result, prepared, _sections(settings), _title(folder, settings))
        folder.log(*(kernel_notes() or ["Kernels: this process needed none."]))
        folder.log(f"Verdict: {result.verdict}", *(finding.reason for finding in result.findings))


def write_preview(
    folder: RunFolder,
    prepared: Prepared,
    estimate: Estimate,
    assessment: Assessment | None,
    settings: Settings,
    monitor: Monitor,
) -> None:
    """Before a large volume is begun, write the report with the poses, the verdict so far and three quick slices."""
    shape = volume_shape(prepared, estimate)
    if shape[0] <= len(PREVIEWED) or math.prod(shape) < LEAST_PREVIEWED:
        return
    slices = FewSlices(shape, [int(share * shape[0]) for share in PREVIEWED])
    quick = replace(settings, finisher=settings.registry.get(Solver, "fbp")())
    # Without its FRC, an assessment is not made again at full size.
    rough = assessment and replace(assessment, frc=assessment.frc[:0], frc_frequencies=assessment.frc_frequencies[:0])
    try:
        result = finish(prepared, replace(estimate, others=()), rough, quick, slices=slices)
    except InputError as error:  # Some projectors allow no filtered back-projection.
        folder.log(f"No preview: {error}")
        return
    rows = ", ".join(map(str, slices.rows))
    note = f"This is a preview, with the slices {rows} of {shape[0]} by filtered back-projection."
    finding = Finding(result.verdict, note, f"The verdict may still change. {REPORT} follows with the whole volume.")
    spacing = (result.slice_spacing or 1) * (slices.rows[1] - slices.rows[0])
    result = replace(result, volume=slices.held, slice_spacing=spacing, findings=(finding, *result.findings))
    write_report(folder.path / PREVIEW, result, prepared, _sections(settings), f"{_title(folder, settings)} (preview)")
    monitor.progress(0.0, f"{ANNOUNCEMENT}{printable(str(folder.path / PREVIEW))}")


def _title(folder: RunFolder, settings: Settings) -> str:
    return printable(Path(settings.run.input or folder.path).absolute().name)


def _sections(settings: Settings) -> dict[str, Any]:
    sections = settings.sections()
    sections["run"] |= {key: printable(value) for key, value in sections["run"].items() if isinstance(value, str)}
    return sections


def _aligned(prepared: Prepared, result: Result, wish: str) -> AlignedFrames | None:
    is_small = 4 * math.prod(prepared.line_integrals.shape) <= LARGEST_ALIGNED
    wanted = result.volume is not None and (wish == "on" or (wish == "auto" and is_small))
    return AlignedFrames.of(prepared, result) if wanted else None
