"""A run's folder from a result alone."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from tomokit.errors import InputError
from tomokit.interfaces import Workflow
from tomokit.reading import printable
from tomokit.registry import Registry
from tomokit.report import write_report, write_summary
from tomokit.storage.atomic import flush
from tomokit.storage.exports import write_exports
from tomokit.storage.folder import COMPANIONS, REPORT, SUMMARY, RunFolder
from tomokit.storage.result_file import RESULT, save_result

if TYPE_CHECKING:
    from tomokit.result import Result


def save_folder(path: Path, result: "Result", force: bool) -> Path:
    """Write all of a run's files but what needs the projections or the settings. Returns the report's path."""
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
