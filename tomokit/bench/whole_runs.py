"""The cells of the suite `speed` that time whole runs. They need Linux or macOS."""

import math
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from tomokit.bench import processes
from tomokit.bench.peers import rtk_fdk
from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.timing import threads
from tomokit.interfaces import Projector, Scan
from tomokit.pipeline import reconstruct
from tomokit.registry import Registry
from tomokit.simulation import Simulation, simulate

SCANS = {"clean": (2000, math.inf), "snr3": (20_000, 3.0)}
WIDTH, QUICK_WIDTH, QUICK_COUNT, ROUNDS = 101, 24, 100, 3
RUN_TARGET, CORES_TARGET, SLICE_TARGET, CORE_CORES_TARGET, FDK_TARGET = 1.6, 1 / 1.6, 1.0, 1 / 1.7, 1 / 6

VOLUME_TARGETS = {"tv": 1.2, "default": 1.8}
"""For a whole run on the recipe `core`, with its angles and without, beside ASTRA's FBP of its slices."""

WIDE_CORE, FEW_ROWS = 1024, 4
"""A run on all of this core's rows, less one on a few, is the time of the further slices alone."""

CONE = {"object": "core", "size": 256, "count": 360, "tilt_degrees": 179.5, "fan_degrees": 10}
CONE |= {"photons": 20_000, "attenuation": 1.7, "logarithm": True}

AS_THEY_ARE = dict.fromkeys(("dead_pixels", "stripes", "drift"), "off") | {"shifts": "none", "background": "0"}
"""RTK corrects nothing."""

Seconds = Callable[[], float]


def cells(study: Study, name: str, subject: Any) -> Iterator[Cell]:
    for noise in SCANS:
        labels = {"width": QUICK_WIDTH if study.quick else WIDTH, "object": name}
        yield Cell(f"run/{noise}", labels, partial(_beside_known_angles, study, subject, noise))
        yield Cell(f"cores/{noise}", labels, partial(_beside_one_core, study, subject, noise))
    for solver in VOLUME_TARGETS:
        yield Cell(f"volume/{solver}", {}, partial(_beside_astra, study, solver))
    yield Cell("volume/fbp", {}, partial(_further_slices, study))
    yield Cell("cores/core", {}, partial(_core_on_two_cores, study))
    yield Cell("fdk", {}, partial(_beside_rtk, study))


def _compared(study: Study, ours: Seconds, peers: Mapping[str, Seconds], **row: Any) -> Outcome:
    """The medians of a few rounds, after one in which caches are filled."""
    rounds = [[work() for work in (ours, *peers.values())] for _ in range(1 if study.quick else 1 + ROUNDS)][-ROUNDS:]
    seconds, *others = map(statistics.median, zip(*rounds, strict=True))
    row = {"seconds": max(seconds, 1e-6), "threads": torch.get_num_threads()} | row
    row |= {"target": None} if study.quick else {}
    rows: list[Row] = [row | {"beside": name, "peer_seconds": each} for name, each in zip(peers, others, strict=True)]
    return Outcome({"comparisons": rows})


def _clocked(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _process(study: Study, folder: str, source: str, *flags: object, threads: int | None = None) -> float:
    processes.check_platform(study.suite)
    words = Path(folder, source), "-o", Path(folder, "run"), "--force", "--device", study.device, *flags
    return processes.measure("run", *words, threads=threads).seconds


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


@contextmanager
def _core(study: Study, size: int | None = None) -> Iterator[tuple[Callable[..., float], Simulation]]:
    """What times a run on the recipe `core`, given its flags, and that scan."""
    small: dict[str, Any] = {"size": 2 * QUICK_WIDTH, "count": QUICK_COUNT} if study.quick else {"size": size}
    with tempfile.TemporaryDirectory() as folder:
        simulation = simulate("core", **small, seed=study.seed, output=Path(folder, "core.h5"))
        yield partial(_process, study, folder, "core.h5"), simulation


def _sinograms(scan: Scan) -> NDArray[np.float32]:
    assert scan.flats is not None
    return np.ascontiguousarray(-np.log(scan.frames[:] / np.mean(scan.flats, 0)).transpose(1, 0, 2))


def _beside_astra(study: Study, solver: str) -> Outcome:
    with _core(study) as (run, (scan, truth)):
        known = solver != "default"
        ours, sinograms = partial(run, *["--solver", solver] * known, threads=1), _sinograms(scan)
        peers = _back_projections(sinograms, truth.angles, fourier=False)
        work = f"A whole run on core, with {'known' if known else 'unknown'} angles"
        return _compared(
            study, ours, peers, work=work, width=len(truth.image), threads=1, target=VOLUME_TARGETS[solver]
        )


def _further_slices(study: Study) -> Outcome:
    with _core(study, WIDE_CORE) as (run, (scan, truth)):

        def for_each() -> float:
            few, many = (run("--solver", "fbp", *rows) for rows in (["--rows", f"0:{FEW_ROWS}"], []))
            return (many - few) / (scan.frames.shape[1] - FEW_ROWS)

        peers = _back_projections(_sinograms(scan)[:1], truth.angles, fourier=True)
        work = "fbp: a slice of a volume"
        return _compared(study, for_each, peers, work=work, width=len(truth.image), target=SLICE_TARGET)


def _core_on_two_cores(study: Study) -> Outcome:
    with _core(study) as (run, (_, truth)):
        row = {"work": "A whole run on core", "width": len(truth.image), "threads": 2, "target": CORE_CORES_TARGET}
        return _compared(study, partial(run, threads=2), {"one thread": partial(run, threads=1)}, **row)


def _beside_rtk(study: Study) -> Outcome:
    """Both begin with line integrals in memory. The volumes are compared where every frame sees them."""
    size, volumes = QUICK_WIDTH if study.quick else None, {}
    scan, truth = simulate(CONE, size=size, seed=study.seed)
    options = AS_THEY_ARE | {"fan_degrees": CONE["fan_degrees"], "axes": "theta:y:x"}

    def ours() -> None:
        volumes["ours"] = reconstruct(
            scan, "fbp", beam="cone", options=options, device=study.device, assess=False
        ).volume

    def peer() -> None:
        volumes["peer"] = rtk_fdk(scan.frames[:], truth.angles, truth.source_distance, torch.get_num_threads())

    width = len(truth.image)
    row = {"work": f"FDK of {len(truth.angles)} frames", "width": width, "target": FDK_TARGET}
    outcome = _compared(study, partial(_clocked, ours), {"RTK": partial(_clocked, peer)}, **row)
    inner = (slice(width // 6, -width // 6),) * 3
    ours_inner, peer_inner = (np.asarray(volumes[name])[inner] for name in ("ours", "peer"))
    for key, blur in ("difference", 0), ("smoothed_difference", 1):
        gap = np.linalg.norm(gaussian_filter(ours_inner - peer_inner, blur))
        outcome.row["comparisons"][0][key] = float(gap / np.linalg.norm(peer_inner))
    return outcome


def _back_projections(sinograms: NDArray[Any], angles: NDArray[Any], fourier: bool) -> dict[str, Seconds]:
    astra: Any = Registry.installed().get(Projector, "astra")
    peers = {"ASTRA CPU FBP": lambda rows: astra._own_back_projection(torch.from_numpy(rows), torch.from_numpy(angles))}
    if fourier and find_spec("algotom"):
        from algotom.rec.reconstruction import dfi_reconstruction

        peers["Algotom DFI"] = lambda rows: dfi_reconstruction(rows, (rows.shape[1] - 1) / 2, angles, apply_log=False)
    return {name: partial(_on_each, work, sinograms) for name, work in peers.items()}


def _on_each(work: Callable[[NDArray[Any]], object], sinograms: NDArray[Any]) -> float:
    return _clocked(lambda: [work(rows) for rows in sinograms])
