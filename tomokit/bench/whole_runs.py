"""The cells of the suite `speed` that time whole runs. They need Linux or macOS."""

import math
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.bench import processes
from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.timing import threads
from tomokit.interfaces import Projector
from tomokit.pipeline import reconstruct
from tomokit.registry import Registry
from tomokit.simulation import Simulation, phantom, project, simulate

SCANS = {"clean": (2000, math.inf), "snr3": (20_000, 3.0)}
WIDTH, QUICK_WIDTH, QUICK_COUNT, ROUNDS = 101, 24, 100, 3
RUN_TARGET, CORES_TARGET, VOLUME_TARGET = 2.0, 1 / 1.6, 1.0

VOLUMES = {"tv": (256, 300, (32, 96)), "fbp": (1024, 900, (4, 24))}
"""Each solver's width and views, and two heights. The difference of their times is that of the further slices alone."""

Seconds = Callable[[], float]


def cells(study: Study, name: str, subject: Any) -> Iterator[Cell]:
    for noise in SCANS:
        labels = {"width": QUICK_WIDTH if study.quick else WIDTH, "object": name}
        yield Cell(f"run/{noise}", labels, partial(_beside_known_angles, study, subject, noise))
        yield Cell(f"cores/{noise}", labels, partial(_beside_one_core, study, subject, noise))
    for solver, (width, _, _) in VOLUMES.items():
        yield Cell(
            f"volume/{solver}", {"width": QUICK_WIDTH if study.quick else width}, partial(_volume, study, solver)
        )


def _compared(study: Study, ours: Seconds, peers: Mapping[str, Seconds], **row: Any) -> Outcome:
    """The medians of a few rounds, after one in which caches are filled."""
    rounds = [[work() for work in (ours, *peers.values())] for _ in range(1 if study.quick else 1 + ROUNDS)][-ROUNDS:]
    seconds, *others = map(statistics.median, zip(*rounds, strict=True))
    row |= {"seconds": max(seconds, 1e-6), "threads": torch.get_num_threads()} | (
        {"target": None} if study.quick else {}
    )
    rows: list[Row] = [row | {"beside": name, "peer_seconds": each} for name, each in zip(peers, others, strict=True)]
    return Outcome({"comparisons": rows})


def _clocked(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _process(study: Study, folder: str, source: str, *flags: object) -> float:
    processes.check_platform(study.suite)
    words = Path(folder, source), "-o", Path(folder, "run"), "--force", "--device", study.device, *flags
    return processes.measure("run", *words).seconds


def _scan(study: Study, subject: Any, noise: str) -> Simulation:
    (count, snr), size = SCANS[noise], QUICK_WIDTH if study.quick else WIDTH
    return simulate(subject, size=size, count=QUICK_COUNT if study.quick else count, snr=snr, seed=study.seed)


def _beside_known_angles(study: Study, subject: Any, noise: str) -> Outcome:
    scan, truth = _scan(study, subject, noise)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "scan.npy"), scan.frames[:, 0])
        np.savetxt(angles := Path(folder, "angles.txt"), np.degrees(truth.angles), header="degrees")
        ours = partial(_process, study, folder, "scan.npy")
        peer = {"tv with the true angles": partial(ours, "--solver", "tv", "--angles", angles)}
        return _compared(study, ours, peer, work=f"A default run, {noise}", target=RUN_TARGET)


def _beside_one_core(study: Study, subject: Any, noise: str) -> Outcome:
    run = partial(reconstruct, _scan(study, subject, noise).scan.frames[:, 0], device=study.device)

    def on(count: int) -> float:
        with threads(count):
            return _clocked(run)

    work = f"Without imports, {noise}"
    return _compared(study, partial(on, 2), {"one thread": partial(on, 1)}, work=work, target=CORES_TARGET)


def _volume(study: Study, solver: str) -> Outcome:
    width, views, heights = (QUICK_WIDTH, 30, (2, 4)) if study.quick else VOLUMES[solver]
    angles, rng = np.arange(views) * (math.pi / views), np.random.default_rng(study.seed)
    clean = project(phantom("chest", width), angles)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(table := Path(folder, "angles.txt"), np.degrees(angles), header="degrees")
        for height in heights:
            noise = rng.standard_normal((views, height, width), np.float32)
            np.save(Path(folder, f"{height}.npy"), clean[:, None] + 0.1 * clean.std() * noise)

        def for_each_slice() -> float:
            flags = "--solver", solver, "--angles", table, "--set", "axes=theta:y:x"
            few, many = (_process(study, folder, f"{height}.npy", *flags) for height in heights)
            return (many - few) / (heights[1] - heights[0])

        peers = {name: partial(_clocked, work) for name, work in _back_projections(clean, angles, solver == "fbp")}
        return _compared(study, for_each_slice, peers, work=f"{solver}: a slice of a volume", target=VOLUME_TARGET)


def _back_projections(
    sinogram: NDArray[Any], angles: NDArray[Any], fourier: bool
) -> Iterator[tuple[str, Callable[[], object]]]:
    astra: Any = Registry.installed().get(Projector, "astra")
    yield "ASTRA CPU FBP", partial(astra._own_back_projection, torch.from_numpy(sinogram), torch.from_numpy(angles))
    if fourier and find_spec("algotom"):
        from algotom.rec.reconstruction import dfi_reconstruction

        centre = (sinogram.shape[1] - 1) / 2
        yield "Algotom DFI", partial(dfi_reconstruction, sinogram, centre, angles, apply_log=False)
