"""A study's folder: what it is a study of, and a file for each finished cell."""

import json
import shutil
from pathlib import Path
from typing import Any

from tomokit.bench.study import Outcome
from tomokit.errors import InputError
from tomokit.storage.atomic import atomic_write
from tomokit.storage.hdf5 import created, opened
from tomokit.storage.places import check_folder

TABLE, ROWS = "table.md", "table.csv"
STUDY_VERSION = 1  # A study is laid out as it always was, so an earlier release's can be taken up.


class Ledger:
    """Every write is atomic and each cell has its own file, so several commands may fill one folder at once."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._cells, self._identity = folder, folder / "cells", folder / "study.json"

    def open(self, identity: dict[str, Any], force: bool) -> None:
        """Take up the study that is here, or begin one. Only `force` lets it replace another."""
        identity = {"format_version": STUDY_VERSION} | identity
        check_folder(self.folder)
        held = self._held()
        if held == identity:
            return
        if held is None and self.folder.exists() and any(self.folder.iterdir()) and not force:
            raise InputError(f"{self.folder} holds other files. Choose another -o, or write among them with --force.")
        if held is not None:
            if not force:
                changes = ", ".join(key for key in identity if held.get(key) != identity[key])
                raise InputError(
                    f"{self.folder} holds a study that differs in {changes}. "
                    "Choose another -o, or replace it with --force."
                )
            shutil.rmtree(self._cells, ignore_errors=True)
        self.write(self._identity.name, json.dumps(identity, indent=2) + "\n")

    def load(self, name: str) -> Outcome | None:
        """A cell's outcome, or None if it has not run or its file is damaged."""
        try:
            with opened(self._cells / f"{name}.h5", "cell") as file:
                return Outcome(json.loads(file["row"][()]), {key: data[()] for key, data in file["arrays"].items()})
        except InputError:
            return None

    def save(self, name: str, outcome: Outcome) -> None:
        with created(self._cells / f"{name}.h5") as file:
            file["row"] = json.dumps(outcome.row)
            file.create_group("arrays").update(outcome.arrays)

    def write(self, name: str, text: str) -> None:
        with atomic_write(self.folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")

    def _held(self) -> dict[str, Any] | None:
        try:
            held = json.loads(self._identity.read_bytes())
        except (OSError, ValueError):
            return None
        return held if isinstance(held, dict) and "suite" in held else None
