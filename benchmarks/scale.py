"""The time and peak memory of `tomokit run` on large scans, as whole processes.

    python benchmarks/scale.py wide million projections rows --csv rows.csv

    wide          width 512, 20,000 projections: under 3 minutes and 4 GB
    million       a million projections of width 101, from HDF5: under 3 minutes and 2 GB
    projections   ten times the projections: at most 11 times the time
    rows          ten times the rows: at most 11 times the time

All are the chest phantom at SNR 3. Whatever follows `--` goes to `tomokit run`.
With `--csv`, rows that the file holds are not run again. The exit status is 1 if a target is missed.
"""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from ledger import Ledger, Row
from processes import TOMOKIT, measure


class Shape(NamedTuple):
    count: int  # type: ignore[assignment]
    rows: int
    width: int


LIMITS = {"wide": (Shape(20_000, 1, 512), 180, 4), "million": (Shape(1_000_000, 1, 101), 180, 2)}
"""A scan, and the most seconds and gigabytes that it may take."""

TENFOLD = {
    "projections": (Shape(20_000, 1, 101), Shape(200_000, 1, 101)),
    "rows": (Shape(1000, 10, 101), Shape(1000, 100, 101)),
}
MOST_GROWTH = 11

KEYS = ("case", "count", "rows", "width", "run")
SCORES = ("wall_s", "cpu_s", "peak_gb", "psnr", "angle_median", "verdict")


def make(path: Path, shape: Shape) -> None:
    """In another process, because a child's peak memory counts what its parent held when it started."""
    flags = ["--size", shape.width, "--count", shape.count, "--snr", 3 if shape.rows == 1 else "inf"]
    measure(TOMOKIT, "simulate", "chest", "-o", path, *flags)
    with h5py.File(path, "r+") as file:
        del file["tomokit"].attrs["sigma"]  # The run has to find it.
        if shape.rows > 1:
            clean, rng = file["exchange/data"][:, 0], np.random.default_rng(0)
            del file["exchange/data"]
            stack = file.create_dataset("exchange/data", shape, np.float32)
            for row in range(shape.rows):
                stack[:, row] = clean + rng.normal(0, np.sqrt(clean.var() / 3), clean.shape)


def run_case(shape: Shape, flags: list[str]) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        data, output = Path(scratch, "data.h5"), Path(scratch, "run")
        make(data, shape)
        cost = measure(TOMOKIT, "run", data, "-o", output, *flags)
        scores = json.loads(subprocess.check_output([TOMOKIT, "evaluate", output, "--truth", data, "--json"]))
        with h5py.File(output / "result.h5") as file:
            verdict = file.attrs["verdict"]
    return cost._asdict() | {key: round(value, 2) for key, value in scores.items()} | {"verdict": verdict}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+", choices=[*LIMITS, *TENFOLD])
    parser.add_argument("--csv", type=Path, help="keep the rows in this file")
    words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    given, flags = parser.parse_args(words[:split]), words[split + 1 :]
    ledger = Ledger(given.csv, KEYS, (*KEYS[:4], *SCORES))

    def cost(case: str, shape: Shape) -> tuple[float, float]:
        wanted = {"case": case, **shape._asdict(), "run": shlex.join(flags)}
        row = ledger.earlier(wanted) or ledger.keep(wanted | run_case(shape, flags))
        ledger.show(row)
        return float(str(row["wall_s"])), float(str(row["peak_gb"]))

    met = {}
    for case in given.cases:
        try:
            if case in LIMITS:
                shape, most_seconds, most_gb = LIMITS[case]
                seconds, gb = cost(case, shape)
                text = f"{seconds:g} s of {most_seconds}, and {gb:g} GB of {most_gb}"
                met[f"{case}: {text}"] = seconds < most_seconds and gb < most_gb
            else:
                small, large = (cost(case, shape)[0] for shape in TENFOLD[case])
                met[f"{case}: {large / small:.1f} times the time, of {MOST_GROWTH}"] = large <= MOST_GROWTH * small
        except (RuntimeError, subprocess.CalledProcessError) as error:
            met[f"{case}: {error}"] = False
    for text, good in met.items():
        print("met   " if good else "missed", text)
    return 0 if all(met.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
