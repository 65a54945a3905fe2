"""The suite `scale`: the time and peak memory of `tomokit run` on large scans, as whole processes."""

import shlex
import tempfile
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import tomli_w
from numpy.typing import NDArray

from tomokit.bench import processes
from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.tables import markdown
from tomokit.metrics import evaluate
from tomokit.result import load_result

SNR, CONE_DEGREES = 3, 10
PHOTONS, ATTENUATION, CORE_ROWS = 20_000, 1.7, 8
EFFECTS = {"fan_degrees": 8, "hardening": 0.4, "axis_offset": 1.5, "noise_blur": 1, "wild_pixels": 0.002}
EFFECTS |= {"outliers": 0.02}


class Shape(NamedTuple):
    projections: int
    rows: int
    width: int


SHAPES = {
    "wide": Shape(20_000, 1, 512),
    "million": Shape(1_000_000, 1, 101),
    "projections/few": Shape(20_000, 1, 101),
    "projections/many": Shape(200_000, 1, 101),
    "effects/few": Shape(3000, 1, 64),
    "effects/many": Shape(30_000, 1, 64),
    "rows/few": Shape(1000, 10, 101),
    "rows/many": Shape(1000, 100, 101),
    "cone": Shape(720, 512, 512),
    "beamline/few": Shape(1800, 13, 2048),
    "beamline/many": Shape(1800, 128, 2048),
}

LIMITS = {"wide": (180, 4), "million": (90, 2), "cone": (90, 2), "beamline/many": (900, 4)}
"""The most seconds and gigabytes that a cell may take."""

MOST_GROWTH = 11
"""How many times as long a scan of ten times the size may take."""

COLUMNS = {
    "cell": ("Case", ""),
    "projections": ("Projections", ",d"),
    "rows": ("Rows", "d"),
    "width": ("Width", "d"),
    **processes.COLUMNS,
    "psnr": ("PSNR (dB)", ".1f"),
    "verdict": ("Verdict", ""),
    "target": ("Target", ""),
    "met": ("Met", ""),
}


def cells(study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
    processes.check_platform(study.suite)
    flags, made = processes.run_flags(study.options, study.device), []
    for name, shape in SHAPES.items():
        if study.quick:
            shape = Shape(max(100, shape.projections // 100), min(20, -(-shape.rows // 5)), shape.width // 4)
        labels = shape._asdict() | {"flags": shlex.join(flags)}
        kind = name.partition("/")[0]
        plain = partial(_measure, EFFECTS if kind == "effects" else {})
        measure = {"cone": _measure_cone, "beamline": _measure_beamline}.get(kind, plain)
        made.append(Cell(name, labels, partial(measure, shape, study.seed, flags)))
    return made


def _measure(effects: Mapping[str, float], shape: Shape, seed: int, flags: list[str]) -> Outcome:
    with tempfile.TemporaryDirectory() as scratch:
        data, output = Path(scratch, "data.h5"), Path(scratch, "run")
        _simulate(data, effects, shape, seed)
        cost = processes.measure("run", data, "-o", output, *flags)
        return Outcome(cost._asdict() | asdict(evaluate(output, data)) | {"verdict": load_result(output).verdict})


def _measure_cone(shape: Shape, seed: int, flags: list[str]) -> Outcome:
    """FDK from recorded angles, of two balls, whose line integrals are quick to write a frame at a time."""
    distance, rng = shape.width / 2 / np.tan(np.radians(CONE_DEGREES)), np.random.default_rng(seed)
    u, v = np.meshgrid(*(np.arange(length) - (length - 1) / 2 for length in (shape.width, shape.rows)))
    rays = np.stack([u, v, distance + 0 * u], axis=-1) / np.sqrt(u**2 + v**2 + distance**2)[..., None]
    angles = np.arange(shape.projections) * (2 * np.pi / shape.projections)
    with tempfile.TemporaryDirectory() as scratch:
        data, output = Path(scratch, "data.h5"), Path(scratch, "run")
        with h5py.File(data, "w") as file:
            file["exchange/theta"], frames = np.degrees(angles), file.create_dataset("exchange/data", shape, np.float32)
            for place, angle in enumerate(angles):
                frame = rng.normal(0, shape.width / 500, u.shape)
                for radius, orbit in ((0.44 * shape.width, 0), (0.1 * shape.width, 0.25 * shape.width)):
                    centre = np.array([orbit * np.cos(angle), 0, distance + orbit * np.sin(angle)])
                    frame += 2 * np.sqrt((radius**2 - centre @ centre + (rays @ centre) ** 2).clip(0))
                frames[place] = frame
        told = ["--solver", "fbp", "--beam", "cone", "--set", f"fan_degrees={CONE_DEGREES}"]
        cost = processes.measure("run", data, "-o", output, *told, *flags)
        return Outcome(cost._asdict() | {"verdict": load_result(output).verdict})


def _measure_beamline(shape: Shape, seed: int, flags: list[str]) -> Outcome:
    with tempfile.TemporaryDirectory() as scratch:
        data, output = Path(scratch, "data.h5"), Path(scratch, "run")
        write_beamline_scan(data, shape, seed)
        cost = processes.measure("run", data, "-o", output, "--set", "finisher=fbp", *flags)
        return Outcome(cost._asdict() | {"verdict": load_result(output).verdict})


def write_beamline_scan(path: Path, shape: Shape, seed: int) -> None:
    """Raw counts with no angles. A few rows of a core are repeated back and forth, with new noise each time."""
    recipe = {"object": "core", "size": shape.width, "rows": CORE_ROWS, "count": shape.projections}
    clean, rng = path.with_name("clean.h5"), np.random.default_rng(seed)
    clean.with_suffix(".toml").write_text(tomli_w.dumps(recipe | {"tilt_degrees": 95, "axis_offset": 7.3}))
    processes.measure("simulate", clean.with_suffix(".toml"), "-o", clean, "--seed", seed)
    rows = np.pad(np.arange(CORE_ROWS), (0, shape.rows), "symmetric")[: shape.rows]
    with h5py.File(clean) as source, h5py.File(path, "w") as file:
        integrals, frames = source["exchange/data"], file.create_dataset("exchange/data", shape, np.uint16)
        gain = ATTENUATION / integrals[0].max()
        for place, frame in enumerate(integrals):
            frames[place] = rng.poisson(PHOTONS * np.exp(-gain * frame)[rows])
        file["exchange/data_white"] = rng.poisson(PHOTONS, (20, *shape[1:])).astype(np.uint16)


def _simulate(path: Path, effects: Mapping[str, float], shape: Shape, seed: int) -> None:
    """In another process, because a child's peak memory counts what its parent held when it began."""
    flags = ["--size", shape.width, "--count", shape.projections, "--snr", SNR if shape.rows == 1 else "inf"]
    (recipe := path.with_suffix(".toml")).write_text(tomli_w.dumps({"object": "chest", **effects}))
    processes.measure("simulate", recipe, "-o", path, "--seed", seed, *flags)
    with h5py.File(path, "r+") as file:
        file["tomokit"].attrs.pop("sigma", None)  # The run has to find it.
        if shape.rows > 1:
            clean, rng = file["exchange/data"][:, 0], np.random.default_rng(seed)
            del file["exchange/data"]
            stack = file.create_dataset("exchange/data", shape, np.float32)
            for row in range(shape.rows):
                stack[:, row] = clean + rng.normal(0, np.sqrt(clean.var() / SNR), clean.shape)


def tabulate(outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
    measured = {outcome.row["cell"]: outcome.row for outcome in outcomes if not outcome.broke}
    rows = [outcome.row | ({} if outcome.broke else _judged(outcome.row, measured)) for outcome in outcomes]
    legend = (
        f"Whole processes of `tomokit run`, on the chest phantom at SNR {SNR}. The case `cone` is FDK of two balls, "
        "and `beamline` is a textured core with photon noise, unknown angles and `finisher=fbp`."
    )
    return rows, f"# Large scans\n\n{legend}\n\n" + markdown(rows, COLUMNS)


def _judged(row: Row, measured: Mapping[str, Row]) -> Row:
    """The row's target, if it has one, and whether it was met."""
    targets = {}
    if row["cell"] in LIMITS:
        seconds, gigabytes = LIMITS[row["cell"]]
        targets[f"under {seconds} s and {gigabytes} GB"] = row["seconds"] < seconds and row["peak_gb"] < gigabytes
    if (few := measured.get(row["cell"].replace("many", "few"), row)) is not row:
        growth = row["seconds"] / few["seconds"]
        targets[f"at most {MOST_GROWTH} times the row above, and is {growth:.1f}"] = growth <= MOST_GROWTH
    return {"target": "; ".join(targets), "met": "yes" if all(targets.values()) else "no"} if targets else {}


def draw(outcomes: list[Outcome], folder: Path) -> None:
    """The table says all."""
