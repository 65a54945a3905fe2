"""The suite `judged`: the command line, on cases that a script of the user's makes and scores.

Such a judge can share no code with tomokit, and so cannot share its mistakes. It answers two commands:

    JUDGE.py make CASE DIR --seed N     writes a case into DIR, and prints the path of its input
    JUDGE.py score RESULT.h5 DIR        prints a JSON object of scores

If `make` also writes DIR/nominal.rawtlt, the run is given that as --angles.
"""

import json
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from tomokit.bench import processes
from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.tables import markdown
from tomokit.errors import InputError


def cells(study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
    processes.check_platform(study.suite)
    if study.judge is None or not study.cases:
        raise InputError("The suite `judged` needs a script as --judge FILE, and at least one --case NAME.")
    if not study.judge.is_file():
        raise InputError(f"There is no script at {study.judge}. Check --judge.")
    judge, flags = study.judge.absolute(), processes.run_flags(study.options, study.device)
    made = []
    for case in dict.fromkeys(study.cases):
        labels = {"case": case, "judge": str(judge), "flags": shlex.join(flags)}
        made.append(Cell(re.sub(r"[^\w.-]+", "_", case), labels, partial(_measure, judge, case, study.seed, flags)))
    return made


def _measure(judge: Path, case: str, seed: int, flags: list[str]) -> Outcome:
    with tempfile.TemporaryDirectory() as scratch:
        folder, output, (name, *more) = Path(scratch, "case"), Path(scratch, "run"), shlex.split(case)
        source = _ask(judge, "make", name, folder, "--seed", seed, *more)
        rough = ["--angles", nominal] if (nominal := folder / "nominal.rawtlt").exists() else []
        cost = processes.measure("run", source, "-o", output, *rough, *flags)
        return Outcome(json.loads(_ask(judge, "score", output / "result.h5", folder)) | cost._asdict())


def _ask(judge: Path, *words: object) -> str:
    answer = subprocess.run([sys.executable, judge, *map(str, words)], capture_output=True, text=True)
    if answer.returncode:
        raise RuntimeError(f"`{judge.name} {words[0]}` failed: {answer.stderr[-2000:]}")
    return answer.stdout.strip()


def tabulate(outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
    rows, hidden = [outcome.row for outcome in outcomes], {"cell", "judge", "flags", "error", *processes.COLUMNS}
    scores = {key: (key, "") for row in rows for key in row if key not in hidden}
    return rows, "# Scores of an outside judge\n\n" + markdown(rows, scores | processes.COLUMNS)


def draw(outcomes: list[Outcome], folder: Path) -> None:
    """The table says all."""
