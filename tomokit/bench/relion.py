"""Filaments: `tomokit run --filament` beside RELION's `relion_helix_inimodel2d`, where that is installed.

    python -m tomokit.bench.relion JUDGE.py single paired rough --seeds 0 1 2 -o study

RELION is told each case's crossover and symmetry. tomokit is told nothing, or with `--told` the crossover.
The judge is a script that shares no code with either:

    JUDGE.py make CASE DIR --seed N    writes classes.star, classes.mrcs, and truth.npz with `crossover` and `order`
    JUDGE.py score RESULT DIR          prints JSON with `correlation`, and for a result.h5 `crossover_error`, `verdict`

Cases and rows that the study's folder holds are not made again.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from tomokit.result import load_result
from tomokit.storage.atomic import atomic_write
from tomokit.storage.result_file import RESULT

RELION = "relion_helix_inimodel2d"
RIGHT, WRONG, CROSSOVER_TOLERANCE = 0.96, 0.9, 0.03
RELION_OPTIONS = ("--maxres", 9, "--search_shift", 6, "--mask_diameter", 170, "--random_seed", 1)

Row = dict[str, Any]


def timed(*words: object, folder: Path | None = None) -> tuple[str, float]:
    """What a command prints, and its CPU seconds."""
    before = os.times()
    printed = subprocess.run(list(map(str, words)), cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
    after = os.times()
    return printed, after.children_user + after.children_system - before.children_user - before.children_system


def _run_tomokit(folder: Path, output: Path, told: bool) -> tuple[Path, Row]:
    truth = np.load(folder / "truth.npz")
    words = ["run", folder / "classes.star", "--filament", "-o", output, "--force", "--quiet"]
    _, seconds = timed(sys.executable, "-m", "tomokit", *words, *(["--crossover", truth["crossover"]] if told else []))
    result = load_result(output)
    found = {"symmetry_found": result.symmetry == int(truth["order"]), "left_out": sorted(result.left_out)}
    return output / RESULT, {"cpu_s": seconds} | found


def _run_relion(folder: Path, output: Path) -> tuple[Path, Row]:
    truth = np.load(folder / "truth.npz")
    with mrcfile.open(folder / "classes.mrcs", header_only=True) as file:
        told = "--crossover_distance", truth["crossover"], "--sym", truth["order"], "--angpix", file.voxel_size.x
    output.mkdir(exist_ok=True)
    _, seconds = timed(RELION, "--i", "classes.star", "--o", output / "run", *told, *RELION_OPTIONS, folder=folder)
    return max(output.glob("*_reconstructed.mrc*")), {"cpu_s": seconds}


def measure(judge: Path, case: str, seed: int, program: str, study: Path) -> Row:
    """One row. `program` is "tomokit", "tomokit-told" or "relion"."""
    folder = study.absolute() / f"{case}-{seed}"
    if not (record := folder / f"{program}.json").exists():
        if not (folder / "truth.npz").exists():
            timed(sys.executable, judge, "make", case, folder, "--seed", seed)
        output, told = folder / program, program.endswith("told")
        path, row = _run_relion(folder, output) if program == "relion" else _run_tomokit(folder, output, told)
        row |= json.loads(timed(sys.executable, judge, "score", path, folder)[0])
        with atomic_write(record) as temporary:
            temporary.write_text(json.dumps(row))
    return {"case": case, "seed": seed, "program": program} | json.loads(record.read_text())


def is_right(row: Row) -> bool:
    return row["correlation"] >= RIGHT and row.get("crossover_error", 0) <= CROSSOVER_TOLERANCE


def table(rows: list[Row]) -> Iterator[str]:
    """Lines of Markdown, with one row for each case and program."""
    yield "| Case | Program | Right | Correlation | Right and `reliable` | Wrong and `reliable` | Most CPU seconds |"
    yield "|---|---|---|---|---|---|---|"
    for case, program in dict.fromkeys((row["case"], row["program"]) for row in rows):
        runs = [row for row in rows if (row["case"], row["program"]) == (case, program)]
        values, trusted = (
            [row["correlation"] for row in runs],
            [row for row in runs if row.get("verdict") == "reliable"],
        )
        verdicts = sum(map(is_right, trusted)), sum(row["correlation"] < WRONG for row in trusted)
        cells = (
            f"`{case}`",
            program,
            f"{sum(map(is_right, runs))} of {len(runs)}",
            f"{statistics.median(values):.3f} ({min(values):.3f}–{max(values):.3f})",
            *(verdicts if "verdict" in runs[0] else ("", "")),
            f"{max(row['cpu_s'] for row in runs):.0f}",
        )
        yield "| " + " | ".join(map(str, cells)) + " |"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("judge", type=Path)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(10)))
    parser.add_argument("--told", action="store_true", help="give tomokit the crossover too")
    parser.add_argument("--alone", action="store_true", help="leave RELION out")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/filaments"))
    given = parser.parse_args(arguments)
    if not given.judge.is_file():
        parser.error(f"There is no file {given.judge}. Give the path of the judge's script.")
    programs = ["tomokit-told" if given.told else "tomokit"]
    if not given.alone and shutil.which(RELION):
        programs.append("relion")
    elif not given.alone:
        print(f"{RELION} is not on the PATH, so tomokit runs alone. Debian's package is `relion`.", file=sys.stderr)
    rows = []
    for case, seed, program in product(given.cases, given.seeds, programs):
        rows.append(measure(given.judge, case, seed, program, given.output))
        print(json.dumps(rows[-1]), file=sys.stderr, flush=True)
    print("\n".join(table(rows)))


if __name__ == "__main__":
    main()
