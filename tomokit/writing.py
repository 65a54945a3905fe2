"""The last stage: all the files of a finished run."""

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tomokit.errors import InputError
from tomokit.interfaces import Workflow
from tomokit.numerics.compiled import kernel_notes
from tomokit.preparation.prepared import Prepared
from tomokit.reading import printable
from tomokit.registry import Registry
from tomokit.report import write_report, write_summary
from tomokit.result import Result
from tomokit.settings import Settings
from tomokit.solving.frame_poses import AlignedFrames
from tomokit.storage.atomic import flush
from tomokit.storage.checkpoint import Checkpoint
from tomokit.storage.exports import write_exports
from tomokit.storage.folder import COMPANIONS, REPORT, SUMMARY, RunFolder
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


def save_folder(path: Path, result: Result, force: bool) -> Path:
    """The same from a result alone, without what needs the projections or the settings. Returns the report's path."""
    workflow = Registry.installed().all(Workflow).get(result.solver)
    with _SavedFolder(path, force=force).receiving() as staging:
        save_result(staging / RESULT, result)
        write_exports(staging, result)
        if workflow is not None:
            workflow().export(result, staging)
        write_summary(staging / SUMMARY, result)
        write_report(staging / REPORT, result, None, {}, printable(path.resolve().name))
    return path / REPORT


class _SavedFolder(RunFolder):
    """A run's folder, with its lock and its way of publishing, for a result that was computed elsewhere."""

    @contextmanager
    def receiving(self) -> Iterator[Path]:
        """Yields a folder to write outputs in. They replace any earlier ones only if the block succeeds."""
        is_new = not self.path.exists()
        self._refuse_overwriting()
        with self._locked():
            self._refuse_overwriting()  # A run may have finished here in between.
            self._publish()
            self._sweep()
            try:
                self._staging.mkdir()
                yield self._staging
                for path in self._staging.iterdir():
                    flush(path)
            except BaseException:
                shutil.rmtree(self.path if is_new and not self._taken() else self._staging, ignore_errors=True)
                raise
            self._staging.replace(self._ready)
            self._publish()

    def _taken(self) -> list[Path]:
        places = [*(self.path / name for name in (RESULT, *COMPANIONS)), self._checkpoint, self._ready]
        return [place for place in places if place.exists()]

    def _refuse_overwriting(self) -> None:
        if file := next((place for place in (self.path, *self.path.parents) if place.is_file()), None):
            raise InputError(f"{file} is a file. Give a folder, or write a single file with tomokit.save_result.")
        if not self.force and (taken := self._taken()):
            raise InputError(f"{taken[0]} exists. Choose another folder, or replace it with force=True.")


def _aligned(prepared: Prepared, result: Result, wish: str) -> AlignedFrames | None:
    is_small = 4 * math.prod(prepared.line_integrals.shape) <= LARGEST_ALIGNED
    wanted = result.volume is not None and (wish == "on" or (wish == "auto" and is_small))
    return AlignedFrames.of(prepared, result) if wanted else None
