"""Running a suite into a folder."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from tomokit.bench import default, instruments, judged, paper, recovery_map, scale, scans, speed, trust
from tomokit.bench.ledger import ROWS, TABLE, Ledger
from tomokit.bench.study import Cell, Outcome, Row, Study, Suite
from tomokit.bench.tables import csv_text, list_of_errors
from tomokit.errors import InputError, unknown_name
from tomokit.reading import read_picture
from tomokit.settings.device import choose_device
from tomokit.simulation.pictures import fit_picture
from tomokit.workers import Workers

SUITES: dict[str, Suite] = {
    "default": default,
    "scans": scans,
    "paper": paper,
    "trust": trust,
    "map": recovery_map,
    "instruments": instruments,
    "speed": speed,
    "scale": scale,
    "judged": judged,
}

SPECIAL_CHOICES = {
    "cap": ("--cap", ("speed",)),
    "scans": ("--scan", ("scans",)),
    "judge": ("--judge", ("judged",)),
    "cases": ("--case", ("judged",)),
    "options": ("--set", ("scale", "judged")),
}
"""The flag of each choice that only some suites take, and those suites. Their cells' labels record these choices."""

WITHOUT_PICTURES = ("default", "scans", "instruments", "scale", "judged")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".dcm", ".dicom")


def benchmark(
    suite: str,
    output: str | Path,
    *,
    quick: bool = False,
    seed: int = 0,
    images: str | Path | None = None,
    only: str | Sequence[str] = (),
    cap: float | None = None,
    scans: Sequence[str | Path] = (),
    judge: str | Path | None = None,
    cases: Sequence[str] = (),
    options: Mapping[str, Any] | None = None,
    device: str = "auto",
    force: bool = False,
    workers: Workers | None = None,
    progress: Callable[[int, int, Row], None] | None = None,
) -> list[Row]:
    """Run those cells of a benchmark suite that the folder `output` lacks, and return the rows of its table.

    The arguments are the flags of `tomokit bench`. `progress(done, total, row)` is called after each cell.
    """
    if suite not in SUITES:
        raise unknown_name("suite", suite, SUITES)
    texts = {key: str(value) for key, value in (options or {}).items()}
    special = {"cap": cap, "scans": scans or None, "judge": judge, "cases": cases or None, "options": texts or None}
    special = {key: value for key, value in special.items() if value is not None}
    if images is not None and suite in WITHOUT_PICTURES:
        raise InputError(f"The suite `{suite}` has no use for --images. Leave it out.")
    for flag, suites in (SPECIAL_CHOICES[key] for key in special):
        if suite not in suites:
            raise InputError(f"{flag} is for {', '.join(f'`{name}`' for name in suites)} only. Leave it out.")
    choose_device(device)
    study = Study.parse({"suite": suite, "quick": quick, "seed": seed, "device": device} | special, "bench")
    pictures = {} if images is None else _read_pictures(Path(images))
    cells = SUITES[suite].cells(study, pictures)
    chosen = _choose(cells, [only] if isinstance(only, str) else only)

    ledger = Ledger(Path(output))
    digests = {name: hashlib.sha256(picture.tobytes()).hexdigest() for name, picture in pictures.items()}
    ledger.open(study.model_dump(exclude=set(SPECIAL_CHOICES)) | {"images": digests}, force)
    known = {cell.name: ledger.load(cell.name) for cell in cells}
    pending = [cell for cell in chosen if force or not _answers(known[cell.name], cell)]
    for done, outcome in enumerate((workers or Workers()).map(Cell.run, pending), 1):
        known[outcome.row["cell"]] = outcome
        ledger.save(outcome.row["cell"], outcome)
        _write_tables(SUITES[suite], ledger, list(known.values()))
        if progress:
            progress(done, len(pending), outcome.row)

    outcomes = [ledger.load(cell.name) for cell in cells]
    rows = _write_tables(SUITES[suite], ledger, outcomes)
    if whole := [outcome for outcome in outcomes if outcome and not outcome.broke]:
        SUITES[suite].draw(whole, ledger.folder)
    return rows


def _answers(outcome: Outcome | None, cell: Cell) -> bool:
    """Whether a stored outcome is a measurement of this very cell."""
    return outcome is not None and not outcome.broke and cell.labels.items() <= outcome.row.items()


def _choose(cells: list[Cell], patterns: Sequence[str]) -> list[Cell]:
    """The cells whose name, or one of whose words, matches any pattern; all of them if there is none."""

    def matches(cell: Cell, pattern: str) -> bool:
        return any(fnmatchcase(text, pattern) for text in (cell.name, *cell.name.split("/")))

    for pattern in patterns:
        if not any(matches(cell, pattern) for cell in cells):
            words = dict.fromkeys(word for cell in cells for word in cell.name.split("/") if not word.isdigit())
            raise InputError(
                f"--only {pattern!r} matches no cell. Cells have names such as {cells[0].name}, "
                f"made of these words: {', '.join(words)}."
            )
    return [cell for cell in cells if not patterns or any(matches(cell, pattern) for pattern in patterns)]


def _read_pictures(folder: Path) -> dict[str, NDArray[Any]]:
    if not folder.is_dir():
        raise InputError(f"--images needs a folder of pictures, and {folder} is not a folder.")
    pictures: dict[str, NDArray[Any]] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in PICTURE_SUFFIXES and not path.name.startswith("."):
            if path.stem in pictures:
                raise InputError(f"Two pictures in {folder} are named {path.stem!r}. Rename one of them.")
            pictures[path.stem] = read_picture(path)
            try:
                fit_picture(pictures[path.stem], 8)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    if not pictures:
        raise InputError(f"{folder} holds no picture. --images reads {', '.join(PICTURE_SUFFIXES)} files.")
    return pictures


def _write_tables(suite: Suite, ledger: Ledger, outcomes: list[Outcome | None]) -> list[Row]:
    finished = [outcome for outcome in outcomes if outcome]
    rows, page = suite.tabulate(finished, len(outcomes))
    missing = "" if len(finished) == len(outcomes) else f"\n{len(finished)} of {len(outcomes)} cells have run.\n"
    ledger.write(ROWS, csv_text(rows))
    ledger.write(TABLE, page + missing + list_of_errors([outcome.row for outcome in finished]))
    return rows
