"""The way of the data: read → prepare → solve → assess → finish → write."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from tomokit.assessment.verdict import assess_tracked
from tomokit.errors import InputError
from tomokit.interfaces import (
    AngleModel,
    Beam,
    Monitor,
    NoiseModel,
    Prior,
    Problem,
    Projector,
    Representation,
    Scan,
    Solver,
)
from tomokit.preparation import Prepared
from tomokit.preparation.preparing import prepare_from
from tomokit.progress import ProgressBar
from tomokit.reading import as_array, in_order_of_frames, read
from tomokit.registry import Registry
from tomokit.result import Result, load_result
from tomokit.settings import Settings, claimed, configure, fingerprint, flag_options
from tomokit.solving import Journal, finish, pose, starting_point, volume_shape
from tomokit.solving.following import solve_tracked
from tomokit.solving.hints import usable_angles, with_recorded_angles
from tomokit.solving.starts import earlier_placement
from tomokit.storage.checkpoint import Checkpoint
from tomokit.storage.folder import RunFolder
from tomokit.storage.slices import Slices, SlicesInMemory
from tomokit.workers import Workers
from tomokit.writing import write_outputs, write_preview

Source = str | Path | ArrayLike | Scan


def reconstruct(
    source: Source,
    solver: str | Solver | type[Solver] | None = None,
    representation: str | Representation | type[Representation] | None = None,
    *,
    projector: str | Projector | type[Projector] | None = None,
    angle_model: str | AngleModel | type[AngleModel] | None = None,
    beam: str | Beam | type[Beam] | None = None,
    noise: str | NoiseModel | type[NoiseModel] | None = None,
    prior: str | Prior | type[Prior] | None = None,
    flats: ArrayLike | None = None,
    darks: ArrayLike | None = None,
    angles: str | Path | ArrayLike | None = None,
    pmf: str | Path | ArrayLike | None = None,
    init: str | Path | Result | ArrayLike | None = None,
    sigma: float | None = None,
    size: int | None = None,
    rows: str | int | None = None,
    ordered: bool | None = None,
    motion: str | None = None,
    symmetry: int | str | None = None,
    classes: int | str | None = None,
    filament: bool = False,
    crossover: float | None = None,
    seed: int | None = None,
    device: str | None = None,
    assess: bool | None = None,
    options: Mapping[str, Any] | None = None,
    config: str | Path | None = None,
    output: str | Path | None = None,
    resume: bool = False,
    force: bool = False,
    progress: bool | None = None,
    monitor: Monitor | None = None,
    workers: Workers | None = None,
    registry: Registry | None = None,
) -> Result:
    """Reconstruct from a path, a Scan, a sinogram (L, n) or a stack (L, rows, n).

    The arguments are the flags of `tomokit run`, with the same defaults. `options` holds what `--set` would.
    Beside an array of counts, `flats` and `darks` are one or more frames of the open beam and of no beam.
    Arrays of angles are in radians, and `angles="none"` ignores those that the input records.
    Parts may be names, classes or instances.
    Nothing is written unless there is an `output` folder. `progress` shows a bar, by default only in a notebook.
    """
    given = flag_options(
        input=source if isinstance(source, str | Path) else None,
        solver=solver,
        representation=representation,
        projector=projector,
        angle_model=angle_model,
        beam=beam,
        noise=noise,
        prior=prior,
        angles=angles,
        pmf=pmf,
        init=init,
        sigma=sigma,
        size=size,
        rows=rows,
        ordered=ordered,
        motion=motion,
        symmetry=symmetry,
        classes=classes,
        filament=filament,
        crossover=crossover,
        seed=seed,
        device=None if device is None else str(device),
        assess=assess,
    )
    settings = configure(given | dict(options or {}), config, registry)
    source = _with_fields(source, flats=flats, darks=darks)
    with ProgressBar(monitor, progress) as bar:
        return run(source, settings, None if output is None else RunFolder(output, resume, force), bar, workers)


def _with_fields(source: Any, **fields: ArrayLike | None) -> Source:
    """`source` with the flats and the darks that were given. Reading checks their shapes against the frames'."""
    given: dict[str, Any] = {name: as_array(each, f"`{name}`") for name, each in fields.items() if each is not None}
    for name, values in given.items():
        if isinstance(source, str | os.PathLike):
            raise InputError(f"`{name}` goes with an array. For a file, give tomokit.read(path) in place of its path.")
        if values.dtype.kind not in "uif" or not values.ndim or not values.size:
            raise InputError(
                f"`{name}` must be an array of one or more frames, not {values.dtype} of shape {values.shape}."
            )
    if not given or isinstance(source, Scan):
        return replace(source, **given) if given else source
    if not hasattr(source, "chunks"):  # HDF5, Zarr and Dask arrays stay on disk.
        return Scan(frames=as_array(source, "The input"), **given)
    import_module("hdf5plugin")  # Registers the filters that they may be packed with.
    return Scan(frames=source, **given)


def run(
    source: Source,
    settings: Settings,
    folder: RunFolder | None = None,
    monitor: Monitor | None = None,
    workers: Workers | None = None,
) -> Result:
    """Every stage in turn. The folder is touched only once the input has proved good."""
    if folder is not None:
        folder.check(source)
    declared = {"axes": settings.workflow.axes} if settings.workflow and settings.read.axes == "auto" else {}
    scan = read(source, settings.read.model_copy(update=declared), settings.registry)
    scan, settings = claimed(scan, settings)
    if settings.workflow is not None:
        return _run_workflow(scan, settings, folder, monitor)
    as_given = settings
    if settings.angles is not None:
        angles, notes = in_order_of_frames(settings.angles, scan.frames)
        settings = replace(settings, angles=angles)
        scan = replace(scan, notes=tuple(dict.fromkeys((*scan.notes, *notes))))
    mixed = settings.solver.finds_objects and settings.classes != 1
    earlier = earlier_placement(settings.earlier, scan.frames.shape[0])
    prepared = prepare_from(scan, settings.prepare, mixed, earlier, usable_angles(scan, settings))
    renumbered = settings.angles is not as_given.angles
    settings, passed_over = with_recorded_angles(scan, prepared, settings)
    problem, start = pose(prepared, settings), starting_point(prepared, settings)

    def compute(journal: Journal, slices: Callable[[tuple[int, int, int]], Slices]) -> Result:
        solved = solve_tracked(prepared, problem, settings, start, journal, workers)
        estimate = solved.estimate
        journal.progress(1.0, "assessing")
        assessment = (
            assess_tracked(problem, estimate, solved.deviations, solved.guided) if settings.run.assess else None
        )
        if folder is not None:
            write_preview(folder, prepared, estimate, assessment, settings, journal)
        result = finish(
            prepared, estimate, assessment, settings, journal, workers, slices(volume_shape(prepared, estimate))
        )
        return replace(result, notes=(*result.notes, *passed_over, *solved.notes), history=journal.history)

    if folder is None:
        return compute(Journal(monitor), SlicesInMemory)
    current = fingerprint(scan, as_given)
    with folder.claimed(settings.to_toml(), current) as checkpoint:
        if checkpoint is not None:
            folder.log(f"Input: {settings.run.input or 'not a file'}", *prepared.decisions)
            slices = folder.slices(volume_shape(prepared))
            if "run.poses" not in checkpoint.fingerprint:
                if renumbered or _is_outdated(checkpoint, prepared, problem, settings):
                    checkpoint.estimates, checkpoint.instruments, checkpoint.state = [], {}, None
                    slices.clear()
                    folder.log("The checkpoint is from an earlier release, whose work does not fit. It is made anew.")
                checkpoint.fingerprint = current
            journal = Journal(monitor, folder, checkpoint)
            result = compute(journal, lambda shape: slices if shape == slices.shape else folder.slices(shape))
            journal.progress(1.0, "writing")
            write_outputs(folder, checkpoint, result, prepared, settings)
        return load_result(folder.path)


def _run_workflow(scan: Scan, settings: Settings, folder: RunFolder | None, monitor: Monitor | None) -> Result:
    task = settings.task(scan)

    def compute(journal: Journal) -> Result:
        assert settings.workflow is not None
        with journal.saving_on_interrupt():
            return replace(settings.workflow.run(task, journal), history=journal.history)

    if folder is None:
        return compute(Journal(monitor))
    with folder.claimed(settings.to_toml(), fingerprint(scan, settings)) as checkpoint:
        if checkpoint is not None:
            write_outputs(folder, checkpoint, compute(Journal(monitor, folder, checkpoint)), None, settings)
        return load_result(folder.path)


def _is_outdated(checkpoint: Checkpoint, prepared: Prepared, problem: Problem, settings: Settings) -> bool:
    """Whether what release 0.1.0 or 0.2.0 saved may be on another grid, along other rays or of frames moved otherwise.

    They gave a solver that calibrates other working copies, and 0.1.0 knew no instrument.
    """
    placement = prepared.placement
    moves = (getattr(prepared.line_integrals, name, None) for name in ("slants", "heights", "scales", "across"))
    moved = (
        prepared.quarters
        or placement.level
        or any(each is not None for each in (*moves, placement.axis, placement.nods))
    )
    regridded = any(each.image is None or len(each.image) != problem.layers.shape[-1] for each in checkpoint.estimates)
    bent = "run.beam" not in checkpoint.fingerprint and (any(prepared.unseen) or problem.instrument.beam is not None)
    return bool(settings.solver.calibrates or moved or regridded or bent)
