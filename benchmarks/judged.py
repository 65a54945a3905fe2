"""Run the real command line on the cases of an external judge, and print a row of scores for each.

    python benchmarks/judged.py JUDGE.py lung-clean lung-snr3 --seeds 0 1 2 --solvers march gan --csv rows.csv

Whatever follows `--` goes to `tomokit run`. With `--csv`, rows that the file holds are not run again.
The judge is a script that shares no code with tomokit:

    JUDGE.py make CASE DIR --seed N     writes a case with its truth.npz, and prints the path of its input
    JUDGE.py score RESULT.h5 DIR        prints JSON with psnr, angle_median, angle_p90 and verdict

If it writes a nominal.rawtlt, that is given as --angles. Cases whose truth has a `sigma` get d_TV too.
For that the judge has a function `uneven_density(angles, rng)`, of period π, the first use of its generator.
`d_tv_oracle` is what the true angles give through the default angle model: the part of d_TV that is due to sampling.
"""

import argparse
import json
import runpy
import shlex
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import torch
from ledger import Ledger, Row
from processes import TOMOKIT, measure

from tomokit import AngleModel, Registry
from tomokit.metrics import pmf_distance
from tomokit.solving.completing import fitted_pmf

KEYS = ("case", "seed", "solver", "start", "make", "run")
SCORES = ("psnr", "angle_median", "angle_p90", "d_tv", "d_tv_oracle", "verdict", "wall_s", "cpu_s", "peak_gb")


def ask(judge: Path, *words: object) -> str:
    command = [sys.executable, str(judge), *map(str, words)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def drawn_pmf(judge: Path, seed: int) -> np.ndarray:
    """The distribution that the judge drew a simulated case's angles from, over the full turn."""
    density = runpy.run_path(str(judge))["uneven_density"]
    half = density(np.linspace(0, np.pi, 3600, endpoint=False), np.random.default_rng(seed))
    return np.concatenate([half / half.sum(), np.zeros_like(half)])


def oracle_pmf(angles: np.ndarray) -> np.ndarray:
    """The default angle model's fit to the true angles. d_TV folds the two half turns, and so does the fit."""
    model = Registry.installed().get(AngleModel, "learned")(half_turn=True)
    half = fitted_pmf(model, torch.from_numpy(2 * angles)).double().numpy()
    return np.tile(half / 2, 2)


def run_case(judge: Path, case: str, seed: int, solver: str, start: str, make: str, run: str, root: Path) -> Row:
    folder = root / f"{case}-{seed}"
    source = ask(judge, "make", case, folder, "--seed", seed, *shlex.split(make))
    truth, output = dict(np.load(folder / "truth.npz")), folder / f"{solver}-{start}"
    flags = shlex.split(run) + ([] if solver == "default" else ["--solver", solver])
    if (nominal := folder / "nominal.rawtlt").exists():
        flags += ["--angles", str(nominal)]
    if start == "truth":
        with h5py.File(folder / "start.h5", "w") as file:
            file.update({name: truth[name] for name in ("image", "angles")})
        flags += ["--init", str(folder / "start.h5")]

    cost = measure(TOMOKIT, "run", source, "-o", output, "--force", *flags)
    scores = json.loads(ask(judge, "score", output / "result.h5", folder))
    if "psnr" in scores and "sigma" in truth:
        drawn = drawn_pmf(judge, seed)
        with h5py.File(output / "result.h5") as file:
            scores["d_tv"] = round(pmf_distance(file["pmf"][:], drawn), 4)
        scores["d_tv_oracle"] = round(pmf_distance(oracle_pmf(truth["angles"]), drawn), 4)
    return scores | cost._asdict()


def parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("judge", type=Path)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--solvers", nargs="+", default=["default"])
    starts = "`truth` gives a simulated case's image and angles with --init: for a twin, or for a known-angle solver"
    parser.add_argument("--starts", nargs="+", choices=("blind", "truth"), default=["blind"], help=starts)
    parser.add_argument("--make", default="", help="more arguments for the judge's make, as in --make='--jitter 4'")
    parser.add_argument("--csv", type=Path, help="keep the rows in this file")
    parser.add_argument("--keep", type=Path, help="leave the cases and runs in this folder, replacing earlier ones")
    split = words.index("--") if "--" in words else len(words)
    return parser.parse_args(words[:split], argparse.Namespace(run=shlex.join(words[split + 1 :])))


def main() -> int:
    given, failures = parse(sys.argv[1:]), 0
    ledger = Ledger(given.csv, KEYS, (*KEYS[:4], *SCORES))
    # Seed by seed, so that a study that is cut short has every case.
    for seed, case, solver, start in product(given.seeds, given.cases, given.solvers, given.starts):
        row = dict(zip(KEYS, (case, seed, solver, start, given.make, given.run), strict=True))
        with tempfile.TemporaryDirectory() as scratch:
            root = given.keep or Path(scratch)
            try:
                ledger.show(ledger.earlier(row) or ledger.keep(row | run_case(given.judge, **row, root=root)))
            except (RuntimeError, subprocess.CalledProcessError) as error:
                print(error, file=sys.stderr)
                ledger.show(row | {"verdict": "error"})
                failures += 1
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
