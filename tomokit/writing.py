"""The last stage: all the files of a finished run."""

import math
from pathlib import Path

from tomokit.numerics.compiled import kernel_notes
from tomokit.preparation.prepared import Prepared
from tomokit.reading import printable
from tomokit.report import write_report, write_summary
from tomokit.result import Result
from tomokit.settings import Settings
from tomokit.solving.frame_poses import AlignedFrames
from tomokit.storage.checkpoint import Checkpoint
from tomokit.storage.exports import write_exports
from tomokit.storage.folder import REPORT, SUMMARY, RunFolder
from tomokit.storage.ome_zarr import OME_ZARR, write_ome_zarr
from tomokit.storage.result_file import RESULT, save_result

LARGEST_ALIGNED = 10**9


def write_outputs(
    folder: RunFolder, checkpoint: Checkpoint, result: Result, prepared: Prepared | None, settings: Settings
) -> None:
    """Put the result, its exports, its picture and its report into `folder`: all of them, or none."""
    title = printable(Path(settings.run.input or folder.path).absolute().name)
    sections = settings.sections()
    sections["run"] |= {key: printable(value) for key, value in sections["run"].items() if isinstance(value, str)}
    with folder.publishing(checkpoint) as staging:
        save_result(staging / RESULT, result)
        write_exports(staging, result, _aligned(prepared, result, settings.run.aligned) if prepared else None)
        if settings.run.ome_zarr:
            write_ome_zarr(staging / OME_ZARR, result)
        if settings.workflow is not None:
            settings.workflow.export(result, staging)
        write_summary(staging / SUMMARY, result)
        write_report(staging / REPORT, result, prepared, sections, title)
        folder.log(*(kernel_notes() or ["Kernels: this process needed none."]))
        folder.log(f"Verdict: {result.verdict}", *(finding.reason for finding in result.findings))


def _aligned(prepared: Prepared, result: Result, wish: str) -> AlignedFrames | None:
    is_small = 4 * math.prod(prepared.line_integrals.shape) <= LARGEST_ALIGNED
    wanted = result.volume is not None and (wish == "on" or (wish == "auto" and is_small))
    return AlignedFrames.of(prepared, result) if wanted else None
