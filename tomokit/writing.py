"""The last stage: all the files of a finished run."""

import math
from pathlib import Path
from typing import Any

from tomokit.preparation.prepared import Prepared
from tomokit.report import write_report, write_summary
from tomokit.result import Result
from tomokit.solving.frame_poses import AlignedFrames
from tomokit.storage.checkpoint import Checkpoint
from tomokit.storage.exports import write_exports
from tomokit.storage.folder import REPORT, SUMMARY, RunFolder
from tomokit.storage.result_file import RESULT, save_result

LARGEST_ALIGNED = 10**9


def write_outputs(
    folder: RunFolder, checkpoint: Checkpoint, result: Result, prepared: Prepared, settings: dict[str, Any]
) -> None:
    """Put the result, its exports, its picture and its report into `folder`: all of them, or none."""
    source = settings["run"]["input"]
    title = Path(folder.path if source == "none" else source).absolute().name
    with folder.publishing(checkpoint) as staging:
        save_result(staging / RESULT, result)
        is_small = 4 * math.prod(prepared.line_integrals.shape) <= LARGEST_ALIGNED or settings["run"]["aligned"] == "on"
        wanted = result.volume is not None and is_small and settings["run"]["aligned"] != "off"
        write_exports(staging, result, AlignedFrames.of(prepared, result) if wanted else None)
        write_summary(staging / SUMMARY, result)
        write_report(staging / REPORT, result, prepared, settings, title)
        folder.log(f"Verdict: {result.verdict}", *(finding.reason for finding in result.findings))
