"""A run's folder.

Outputs are written under `.staging`, which one rename turns into `.ready` when all are on the disk. Only
then does anything in the folder change, and whoever opens the folder next completes a move that was cut
short. So result.h5 is always whole, and the files beside it always belong to it. The earlier outputs wait in
`.replaced` meanwhile, and go back if one of them cannot be moved.
"""

import errno
import json
import os
import shlex
import shutil
import subprocess
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tomokit.errors import InputError
from tomokit.reading import printable, split_member
from tomokit.storage.atomic import flush
from tomokit.storage.checkpoint import Checkpoint, Fingerprint, differences, load_checkpoint, save_checkpoint
from tomokit.storage.ome_zarr import OME_ZARR
from tomokit.storage.places import check_folder
from tomokit.storage.result_file import RESULT
from tomokit.storage.slices import SlicesOnDisk

CONFIG, SUMMARY, REPORT, FINGERPRINT = "config.toml", "summary.png", "report.html", ".fingerprint"
PREVIEW = "preview.html"
"""The report of a run whose volume is not finished. Like the checkpoint, it belongs to no result."""

COMPANIONS = (
    CONFIG,
    SUMMARY,
    REPORT,
    FINGERPRINT,
    "angles.csv",
    "image.tif",
    "image.mrc",
    "volume.tif",
    "volume.mrc",
    OME_ZARR,
    "aligned.mrc",
    "aligned.xf",
    "aligned.tlt",
    "images.tif",
    "images.mrc",
    *(f"map{suffix}.mrc" for suffix in ("", "_2", "_3", "_4")),
    "poses.star",
    "particles.star",
    "half_map_1.mrc",
    "half_map_2.mrc",
)

VOLUME_COPIES = 4
"""At the peak: the checkpoint's, result.h5, the TIFF and the MRC."""


class RunFolder:
    """Where one run keeps its work. `resume` takes up what is there; `force` lets it be replaced."""

    def __init__(self, path: str | Path, resume: bool = False, force: bool = False) -> None:
        self.path, self.resume, self.force = Path(path), resume, force
        self._checkpoint, self._slices = self.path / "checkpoint.h5", self.path / "checkpoint.slices"
        self._staging, self._ready = self.path / ".staging", self.path / ".ready"
        self._replaced = self.path / ".replaced"

    @property
    def unfinished(self) -> bool:
        return self._checkpoint.exists()

    @property
    def resume_command(self) -> str:
        quoted = subprocess.list2cmdline([self.path]) if os.name == "nt" else shlex.quote(str(self.path))
        return f"tomokit run -o {quoted} --resume"

    def check(self, source: object = None) -> None:
        """Refuse, with nothing touched, a run on `source` that would overwrite something."""
        check_folder(self.path)
        taken = [self.path / name for name in (RESULT, *COMPANIONS) if (self.path / name).exists()]
        if isinstance(source, str | Path):
            file = split_member(source)[0].resolve()
            if file == self.path.resolve() or any(file == path.resolve() for path in taken):
                raise InputError(f"Writing into {self.path} would change the input. Choose another -o.")
        if self.force or (self.resume and (self._checkpoint.exists() or (self.path / FINGERPRINT).exists())):
            return
        if self._ready.exists() or (self._checkpoint.exists() and self._saved().holds_work):
            raise InputError(f"{self.path} holds an unfinished run. Go on with --resume, or start anew with --force.")
        if taken:
            raise InputError(f"{taken[0]} exists. Choose another -o, or replace it with --force.")

    def saved_config(self) -> dict[str, Any] | None:
        """The config of the unfinished run that is here, else of the finished one."""
        if self._checkpoint.exists():
            return tomllib.loads(self._saved().config)
        if (self.path / FINGERPRINT).exists() and (self.path / CONFIG).exists():
            return tomllib.loads((self.path / CONFIG).read_text(encoding="utf-8"))
        return None

    @contextmanager
    def claimed(self, config: str, fingerprint: Fingerprint) -> Iterator[Checkpoint | None]:
        """Lock the folder. Yields the checkpoint to go on from, or None if this very run has finished here."""
        with self._locked():
            self._publish()
            self.check()
            self._sweep()
            checkpoint = self._take_up(config, fingerprint)
            try:
                yield checkpoint
            except BaseException as error:
                self._sweep()
                with suppress(OSError):
                    self.log(f"Stopped: {error!r}")
                raise

    def save(self, checkpoint: Checkpoint) -> None:
        save_checkpoint(self._checkpoint, checkpoint)

    def slices(self, shape: tuple[int, int, int]) -> SlicesOnDisk:
        """The volume so far. A disk that could not take it and its exports is refused now, not hours later."""
        slices = SlicesOnDisk(self._slices, shape)
        needed = 4 * shape[1] * shape[2] * (VOLUME_COPIES * shape[0] - slices.done)
        if needed > (free := shutil.disk_usage(self.path).free):
            raise OSError(errno.ENOSPC, f"The outputs need {needed / 1e6:,.1f} MB, and {free / 1e6:,.1f} MB is free")
        return slices

    def log(self, *lines: str) -> None:
        with (self.path / "run.log").open("a", encoding="utf-8") as file:
            file.writelines(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {printable(line)}\n" for line in lines)

    @contextmanager
    def publishing(self, checkpoint: Checkpoint) -> Iterator[Path]:
        """Yields a folder to write outputs in. They replace any earlier ones only if the block succeeds."""
        self._staging.mkdir()
        (self._staging / CONFIG).write_text(checkpoint.config, encoding="utf-8")
        (self._staging / FINGERPRINT).write_text(json.dumps(checkpoint.fingerprint))
        yield self._staging
        for path in self._staging.iterdir():
            flush(path)
        self._staging.replace(self._ready)
        self._publish()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        # The system releases this kind of lock when its process dies, so a kill leaves none behind.
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(f"Another run is writing into {self.path}. Wait for it, or choose another -o.") from None
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT):
                raise
            raise InputError(f"Cannot write into {self.path}: {error.strerror}. Choose another -o.") from None
        try:
            yield
        finally:
            lock.release()

    def _saved(self) -> Checkpoint:
        try:
            return load_checkpoint(self._checkpoint)
        except InputError as error:
            raise InputError(f"{str(error).rstrip('.')}. To start anew, give --force without --resume.") from None

    def _take_up(self, config: str, fingerprint: Fingerprint) -> Checkpoint | None:
        finished = (self.path / RESULT).exists()
        if self.resume and self.unfinished:
            checkpoint = self._saved()
            if not (changed := differences(checkpoint.fingerprint, fingerprint)):
                self.log("Resuming.")
                return checkpoint
            if (checkpoint.holds_work or finished) and not self.force:
                raise self._another_run(changed)
        elif self.resume and finished and not self.force:
            if changed := differences(json.loads((self.path / FINGERPRINT).read_text()), fingerprint):
                raise self._another_run(changed)
            return None
        self._discard_work()
        checkpoint = Checkpoint(config=config, fingerprint=fingerprint)
        self.save(checkpoint)
        return checkpoint

    def _another_run(self, changed: list[str]) -> InputError:
        return InputError(
            f"The run in {self.path} had other data or settings: {', '.join(changed)}. "
            f"Go on with it by `{self.resume_command}` alone, or start anew with --force."
        )

    def _publish(self) -> None:
        """Move what is ready into place. Safe to repeat from any point."""
        if not self._ready.exists():
            return
        if (self._ready / RESULT).exists():
            self._replace_result()
        for path in list(self._ready.iterdir()):
            path.replace(self.path / path.name)
        self._discard_work()
        self._checkpoint.unlink(missing_ok=True)
        shutil.rmtree(self._replaced, ignore_errors=True)
        self._ready.rmdir()

    def _discard_work(self) -> None:
        self._slices.unlink(missing_ok=True)
        with suppress(PermissionError):  # Windows does not let go of a file that is open.
            (self.path / PREVIEW).unlink(missing_ok=True)

    def _replace_result(self) -> None:
        """Clear the earlier outputs away, or none of them: Windows does not let go of a file that is open."""
        self._replaced.mkdir(exist_ok=True)
        try:
            for place in (self.path / name for name in COMPANIONS):
                if os.path.lexists(place):
                    place.replace(self._replaced / place.name)
            (self._ready / RESULT).replace(place := self.path / RESULT)
        except OSError as error:
            for path in list(self._replaced.iterdir()):
                path.replace(self.path / path.name)
            self._replaced.rmdir()
            cure = "The earlier outputs are as they were. Close any program that has it open, and run"
            raise OSError(
                error.errno, f"{error.strerror or error}. {cure} `{self.resume_command}`", str(place)
            ) from None

    def _sweep(self) -> None:
        """Remove what a failed write left."""
        shutil.rmtree(self._staging, ignore_errors=True)
        if not self._ready.exists():
            shutil.rmtree(self._replaced, ignore_errors=True)
        for name in self._checkpoint.name, PREVIEW:
            for path in self.path.glob(f".partial-*-{name}"):
                path.unlink()
