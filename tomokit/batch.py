"""Many input files with the same settings, each into its own folder."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from tomokit.errors import InputError
from tomokit.interfaces import Verdict
from tomokit.pipeline import run
from tomokit.reading import split_member
from tomokit.settings import Settings
from tomokit.storage.folder import RunFolder
from tomokit.workers import Workers


def run_batch(
    inputs: Sequence[str], settings: Settings, parent: RunFolder, workers: Workers
) -> Iterator[tuple[str, Path, Verdict | Exception]]:
    """Yield each input, its folder, and its verdict or what stopped it. One that fails does not stop the rest."""
    paths = [parent.path / name for name in folder_names(inputs)]
    for source, path in zip(inputs, paths, strict=True):
        RunFolder(path, parent.resume, parent.force).check(source)
    # Workers may stand in another directory. Each resumes, in case it takes over from one that died.
    jobs = [
        (str(Path(source).absolute()), RunFolder(path.absolute(), resume=True, force=parent.force))
        for source, path in zip(inputs, paths, strict=True)
    ]
    yield from zip(inputs, paths, workers.map(partial(_attempt, settings), jobs), strict=True)


def input_name(source: str) -> str:
    """A file's name without its suffix, and without the member in `file.h5:/member`."""
    return split_member(source)[0].absolute().stem


def folder_names(inputs: Sequence[str]) -> list[str]:
    """The inputs' own names if they differ, else as much of their paths as differs."""
    names = [input_name(source) for source in inputs]
    if len({name.casefold() for name in names}) < len(names):
        paths = [Path(os.path.normpath(Path(source).absolute())) for source in inputs]
        common = Path(os.path.commonpath([path.parent for path in paths]))
        names = ["-".join(path.relative_to(common).parts).replace(":", "") for path in paths]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} inputs would share the folder {name}. Give each input once.")
    return names


def _attempt(settings: Settings, job: tuple[str, RunFolder]) -> Verdict | Exception:
    source, folder = job
    try:
        return run(source, replace(settings, run=settings.run.model_copy(update={"input": source})), folder).verdict
    except Exception as error:
        # Its traceback would keep the scan in memory.
        return error.with_traceback(None)
