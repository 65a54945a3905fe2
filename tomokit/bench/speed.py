"""The suite `speed`: each inner loop and whole run beside a peer that is timed in the same run."""

import math
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.bench import whole_runs
from tomokit.bench.peers import VIEWS, CentralSlices, projector_pair
from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.tables import markdown
from tomokit.bench.timing import Work, side_by_side, threads
from tomokit.bench.trials import blind
from tomokit.bench.watching import Convergence, Stopped
from tomokit.interfaces import Solver
from tomokit.metrics import aligned_psnr
from tomokit.pipeline import reconstruct
from tomokit.registry import Registry
from tomokit.settings import configure
from tomokit.settings.device import choose_device
from tomokit.simulation import Simulation, phantom, simulate
from tomokit.solving.posing import assemble, unit_scale

WIDTHS, COUNT, ROUNDS, CAP = (101, 256, 512), 20_000, 9, 1800.0
QUICK_WIDTHS, QUICK_COUNT, QUICK_ROUNDS, QUICK_CAP = (32,), 1000, 3, 3.0
RACE_GOAL, RACE_RATIO = 23.0, 1.1

# Each target is the most that our time may be, as a multiple of the peer's.
FINUFFT_TARGETS = {101: 1 / 2, 256: 1 / 1.5, 512: 1 / 1.5}
ASTRA_TARGET, RACE_TARGET, START_TARGET = 1 / 50, 1 / 100, 3.0
KERNEL_TARGETS = {"march": 1.2, "gan": 2.0}

COLUMNS = {
    "work": ("Work", ""),
    "beside": ("Beside", ""),
    "width": ("Width", "d"),
    "threads": ("Threads", "d"),
    "our_time": ("Ours", ">"),
    "peer_time": ("Peer", ">"),
    "comparison": ("Ratio", ""),
    "aim": ("Target", ""),
    "met": ("Met", ""),
}


def cells(study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
    """Whole runs are of the picture named lung, else of the first picture, else of the chest phantom."""
    widths = QUICK_WIDTHS if study.quick else WIDTHS
    made = []
    for peer, measure in (("finufft", _beside_finufft), ("astra", _beside_astra)):
        for basis in ("hb", "disk"):
            made += [Cell(f"{peer}/{basis}/{n}", {"width": n}, partial(measure, study, basis, n)) for n in widths]
    offering = [name for name, solver in Registry.installed().all(Solver).items() if hasattr(solver, "kernels")]
    for solver in dict.fromkeys([*KERNEL_TARGETS, *offering]):
        made += [Cell(f"step/{solver}/{n}", {"width": n}, partial(_steps, study, solver, n)) for n in widths]
    made += [Cell(f"start/{flag}", {}, partial(_start_up, study, f"--{flag}")) for flag in ("help", "version")]

    name = "lung" if "lung" in pictures else next(iter(pictures), "chest")
    made += whole_runs.cells(study, name, pictures.get(name, name))
    cap = study.cap or (QUICK_CAP if study.quick else CAP)
    race = partial(_race, study, pictures.get(name, name), widths[0], cap)
    # Only a cap that is asked for makes it another race, so that a later command with none does not repeat it.
    return [*made, Cell("race", {"width": widths[0], "object": name} | ({"cap": cap} if study.cap else {}), race)]


def _compared(study: Study, ours: Work, peer: Work, thread_count: int | None = None, **row: Any) -> Row:
    count, rounds = thread_count or torch.get_num_threads(), QUICK_ROUNDS if study.quick else ROUNDS
    with threads(count):
        seconds, peer_seconds = side_by_side(ours, peer, rounds, choose_device(study.device))
    # The targets are for the full sizes.
    target = None if study.quick else row["target"]
    return row | {"target": target, "threads": count, "seconds": seconds, "peer_seconds": peer_seconds}


def _beside_finufft(study: Study, basis: str, width: int) -> Outcome:
    image = phantom("chest", width)
    peer = CentralSlices(image, torch.get_num_threads()).pair
    ours, work = projector_pair(image, basis, None, choose_device(study.device)), f"{basis}: {VIEWS} views and adjoint"
    row = _compared(study, ours, peer, work=work, beside="FINUFFT", target=FINUFFT_TARGETS.get(width))
    return Outcome({"comparisons": [row]})


def _beside_astra(study: Study, basis: str, width: int) -> Outcome:
    image = phantom("chest", width)
    peer = projector_pair(image, "pixel", "astra", torch.device("cpu"))
    ours, work = projector_pair(image, basis, None, choose_device(study.device)), f"{basis}: {VIEWS} views and adjoint"
    # ASTRA's CPU projector has one thread.
    row = _compared(study, ours, peer, 1, work=work, beside="ASTRA CPU linear", target=ASTRA_TARGET)
    return Outcome({"comparisons": [row]})


def _noisy(study: Study, subject: Any, width: int) -> Simulation:
    return simulate(subject, size=width, count=QUICK_COUNT if study.quick else COUNT, snr=3, seed=study.seed)


def _steps(study: Study, solver: str, width: int) -> Outcome:
    """The problem is posed at the full width, which preparation would reduce."""
    scan, settings = _noisy(study, "chest", width).scan, configure({"solver": solver, "run.device": study.device})
    layers = scan.frames[:]
    scale = unit_scale(layers[:, 0])
    problem = assemble(settings, layers * np.float32(scale), sigma=(scan.sigma or 0) * scale)
    kernels, target = settings.solver.kernels(problem), KERNEL_TARGETS.get(solver)  # type: ignore[attr-defined]
    rows = [
        _compared(study, step, products, work=f"{solver}: {name}", beside="its bare products", target=target)
        for name, (step, products) in kernels.items()
    ]
    return Outcome({"comparisons": rows})


def _start_up(study: Study, flag: str) -> Outcome:
    script = shutil.which("tomokit", path=sysconfig.get_path("scripts")) or "tomokit"
    ours = partial(subprocess.run, [script, flag], check=True, capture_output=True)
    peer = partial(subprocess.run, [sys.executable, "-c", "import click"], check=True, capture_output=True)
    row = _compared(study, ours, peer, 1, work=f"tomokit {flag}", beside="import click", target=START_TARGET)
    return Outcome({"comparisons": [row]})


def _race(study: Study, subject: Any, width: int, cap: float) -> Outcome:
    simulation = _noisy(study, subject, width)
    scan, truth = blind(simulation), simulation.truth.image

    def race(solver: str, limit: float, **options: Any) -> tuple[float, float]:
        """The seconds until the goal or the end, and the best PSNR until then."""
        watch = Convergence(scan, truth, RACE_RATIO, RACE_GOAL, limit)
        with suppress(Stopped):
            image = reconstruct(scan, solver, options=options, device=study.device, assess=False, monitor=watch).image
            watch.curve.append((watch.seconds, aligned_psnr(image, truth)))
        return watch.seconds, max((psnr for _, psnr in watch.curve if not math.isnan(psnr)), default=-math.inf)

    (seconds, psnr), (peer_seconds, peer_psnr) = race("march", math.inf), race("gan", cap, preset="paper")
    row: Row = {"work": f"march: time to {RACE_GOAL:g} dB", "beside": "gan, preset=paper"}
    row["target"] = None if study.quick else RACE_TARGET
    row |= {"threads": torch.get_num_threads(), "seconds": seconds, "peer_seconds": peer_seconds}
    return Outcome({"comparisons": [row | {"psnr": psnr, "peer_psnr": peer_psnr}]})


def tabulate(outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
    rows: list[Row] = []
    for outcome in outcomes:
        labels = {key: value for key, value in outcome.row.items() if key != "comparisons"}
        rows += [labels | row | _judged(row) for row in outcome.row.get("comparisons", ())] or [labels]
    page = "# Speed\n\n" + markdown([row | _in_words(row) for row in rows if "error" not in row], COLUMNS)
    for row in rows:
        if "difference" in row:
            page += (
                f"\nOur volume differs from RTK's by {row['difference']:.1%}, "
                f"and by {row['smoothed_difference']:.1%} after a Gaussian blur of one voxel.\n"
            )
        for name, psnr in (("march", row.get("psnr", math.inf)), ("gan", row.get("peer_psnr", math.inf))):
            if psnr < RACE_GOAL:
                page += f"\nIn the race, {name} stopped short of {RACE_GOAL:g} dB. Its best was {psnr:.1f} dB.\n"
    return rows, page


def _judged(row: Row) -> Row:
    """If the peer never reached the goal the ratio is only a bound, which can meet a target but not miss it."""
    if row.get("psnr", math.inf) < RACE_GOAL:
        return {"ratio": math.inf, "met": "no"}
    ratio, bound = row["seconds"] / row["peer_seconds"], row.get("peer_psnr", math.inf) < RACE_GOAL
    met = None if row["target"] is None else "yes" if ratio <= row["target"] else "unknown" if bound else "no"
    return {"ratio": ratio, "ratio_is_bound": bound, "met": met}


def _in_words(row: Row) -> Row:
    def duration(seconds: float) -> str:
        return f"{seconds * 1e3:.3g} ms" if seconds < 0.9 else f"{seconds:,.1f} s"

    def times(ratio: float) -> str:
        factor = max(ratio, 1 / ratio)
        number = f"{factor:.3g}" if factor < 999 else f"{factor:,.0f}"
        return "no slower" if ratio == 1 else f"{number}× {'faster' if ratio < 1 else 'its time'}"

    bound = row.get("ratio_is_bound")
    return {
        "our_time": duration(row["seconds"]),
        "peer_time": ("over " if bound else "") + duration(row["peer_seconds"]),
        "comparison": None if math.isinf(row["ratio"]) else times(row["ratio"]) + (" or better" if bound else ""),
        "aim": row["target"] and times(row["target"]),
    }


def draw(outcomes: list[Outcome], folder: Path) -> None:
    """The table says it all."""
