"""Particles: `tomokit run` beside RELION's `relion_refine`, both from no reference and on the same number of threads.

    python -m tomokit.bench.particles JUDGE.py particles --seeds 1 2 --cap 1800 -o study

RELION makes an initial model by stochastic gradient descent, with the defaults of its own job for that. It is stopped
after --cap CPU seconds, and the last iteration that it wrote is scored. The judge shares no code with either:

    JUDGE.py make CASE DIR --seed N    writes input.star, its stack and truth.npz
    JUDGE.py score RESULT DIR          prints JSON with `rotation_median` in degrees, and `cycles`
    JUDGE.py relion DATA.star MAP DIR  prints the same for RELION's files

Rows that the study's folder holds are not made again.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from itertools import product
from pathlib import Path

import psutil

from tomokit.bench.relion import Row, timed
from tomokit.reading import read
from tomokit.storage.atomic import atomic_write
from tomokit.storage.result_file import RESULT

RELION = "relion_refine"
OPTIONS = (
    "--denovo_3dref --sgd --sgd_write_iter 10 --ctf --K 1 --sym C1 --flatten_solvent --zero_mask --pad 1 --pool 3 "
    "--oversampling 1 --healpix_order 1 --offset_range 6 --offset_step 4 --preread_images --random_seed 1 "
    "--dont_combine_weights_via_disc"
)
DIAMETER = 0.85  # Of RELION's mask, as a share of the box.
COLUMNS = {
    "case": "Case",
    "seed": "Seed",
    "program": "Program",
    "rotation_median": "Median error (°)",
    "cycles": "Cycles",
    "cpu_s": "CPU seconds",
    "verdict": "Outcome",
}


def _run_tomokit(judge: Path, folder: Path) -> Row:
    output = folder / "tomokit"
    _, seconds = timed(sys.executable, "-m", "tomokit", "run", folder / "input.star", "-o", output, "--force", "-q")
    return json.loads(timed(sys.executable, judge, "score", output / RESULT, folder)[0]) | {"cpu_s": round(seconds)}


def _run_relion(judge: Path, folder: Path, cap: float, threads: int) -> Row:
    scan, output = read(folder / "input.star"), folder / "relion"
    diameter = DIAMETER * scan.frames.shape[2] * (scan.pixel_size or 0) * 1e10
    shutil.rmtree(output, ignore_errors=True)
    output.mkdir()
    words = [RELION, "--i", "input.star", "--o", "relion/run", "--particle_diameter", f"{diameter:.0f}"]
    seconds, stopped = _capped([*words, "--j", str(threads), *OPTIONS.split()], folder, output / "log", cap)
    # The last files may have been cut short, and the ones before are then scored.
    if not (volumes := sorted(output.glob("run_it*_class001.mrc"))):
        raise SystemExit(f"RELION wrote no map. See {output / 'log'}, or raise --cap.")
    for volume in reversed(volumes):
        with suppress(subprocess.CalledProcessError):
            table = volume.with_name(volume.name.replace("class001.mrc", "data.star"))
            scores = json.loads(timed(sys.executable, judge, "relion", table, volume, folder)[0])
            outcome = f"{'stopped' if stopped else 'ended'} after iteration {int(volume.name.split('_')[1][2:])}"
            return scores | {"cpu_s": round(seconds), "verdict": outcome}
    raise SystemExit(f"The judge could score none of RELION's iterations in {output}.")


def _capped(words: list[str], folder: Path, log: Path, cap: float) -> tuple[float, bool]:
    """A command's CPU seconds, and whether it had to be stopped."""
    seconds = 0.0
    with log.open("w") as file, subprocess.Popen(words, cwd=folder, stdout=file, stderr=file) as process:
        try:
            while process.poll() is None and seconds < cap:
                with suppress(psutil.Error, subprocess.TimeoutExpired):
                    seconds = sum(psutil.Process(process.pid).cpu_times()[:2])
                    process.wait(0.5)
            return seconds, process.poll() is None
        finally:
            process.kill()


def measure(judge: Path, case: str, seed: int, program: str, study: Path, cap: float, threads: int) -> Row:
    """One row. `program` is "tomokit" or "relion"."""
    folder = study.absolute() / f"{case}-{seed}"
    if not (record := folder / (f"relion-{cap:g}.json" if program == "relion" else "tomokit.json")).exists():
        if not (folder / "truth.npz").exists():
            timed(sys.executable, judge, "make", case, folder, "--seed", seed)
        row = _run_relion(judge, folder, cap, threads) if program == "relion" else _run_tomokit(judge, folder)
        with atomic_write(record) as temporary:
            temporary.write_text(json.dumps(row))
    return {"case": case, "seed": seed, "program": program} | json.loads(record.read_text())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("judge", type=Path)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--cap", type=float, default=1800, help="RELION's limit, in CPU seconds")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/particles"))
    given = parser.parse_args(arguments)
    if not given.judge.is_file():
        parser.error(f"There is no file {given.judge}. Give the path of the judge's script.")
    if not (has_relion := shutil.which(RELION)):
        print(f"{RELION} is not on the PATH, so tomokit runs alone. Debian's package is `relion`.", file=sys.stderr)
    os.environ["OMP_NUM_THREADS"] = str(given.threads)
    print("| " + " | ".join(COLUMNS.values()) + " |\n" + "|---" * len(COLUMNS) + "|")
    for case, seed, program in product(given.cases, given.seeds, ["tomokit", *["relion"] * bool(has_relion)]):
        row = measure(given.judge, case, seed, program, given.output, given.cap, given.threads)
        print("| " + " | ".join(str(row[key]) for key in COLUMNS) + " |", flush=True)


if __name__ == "__main__":
    main()
