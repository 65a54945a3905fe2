"""With `--motion auto`: whether a scan goes the usual way, about one axis, or to a workflow that claims it."""

from dataclasses import replace
from typing import cast

from tomokit.errors import InputError
from tomokit.interfaces import Scan, Workflow
from tomokit.reading.arranged import Arranged
from tomokit.settings.compatibility import unheeded
from tomokit.settings.values import Settings


def claimed(scan: Scan, settings: Settings) -> tuple[Scan, Settings]:
    """Both as they are, or with the workflow that claims the scan and a note that says why.

    A setting that only the usual stages heed, such as a solver or a file of angles, says that there is an axis.
    """
    if settings.workflow is not None:
        return scan, settings
    for workflow in settings.registry.all(Workflow).values() if settings.run.motion == "auto" else ():
        key = unheeded(settings, workflow)
        if key is not None and scan.ctf is None:
            continue
        stored = _unswapped(scan)
        if reason := workflow.claims(stored):
            if key is not None:
                raise InputError(
                    f"The input goes to the workflow {workflow.name!r}, as {reason}. That has no use for {key}. "
                    "Leave it out, or give --motion axis."
                )
            note = f"Motion: {workflow.name}, as {reason} (--motion axis)."
            run = settings.run.model_copy(update={"workflow": workflow.name})
            return replace(stored, notes=(*stored.notes, note)), replace(settings, run=run, workflow=workflow())
    if settings.earlier is not None and settings.earlier.is_map:
        raise InputError("--init takes a map only for free motion. Add --motion free, or give a result or a picture.")
    return scan, settings


def _unswapped(scan: Scan) -> Scan:
    """Reading swaps rows and columns if an axis seems to lie sideways, which would mirror frames that have none."""
    frames = scan.frames
    if not (isinstance(frames, Arranged) and frames.sideways):
        return scan
    stored = replace(frames, axes=(frames.axes[0], frames.axes[2], cast(int, frames.axes[1])), sideways=False)
    flats, darks = (None if each is None else each.swapaxes(1, 2) for each in (scan.flats, scan.darks))
    notes = tuple(note for note in scan.notes if not note.startswith("Axes:"))
    return replace(scan, frames=stored, flats=flats, darks=darks, notes=notes)
