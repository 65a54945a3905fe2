"""Rows that are printed as they come and kept in a CSV file, so that a script can go on where it stopped."""

import csv
from collections.abc import Sequence
from pathlib import Path

Row = dict[str, object]


class Ledger:
    """`keys` are the columns that say what was run; `shown` are those to print."""

    def __init__(self, path: Path | None, keys: Sequence[str], shown: Sequence[str]) -> None:
        self._path, self._keys, self._shown = path, keys, shown
        self._columns = list(dict.fromkeys([*shown, *keys]))
        self._rows: list[Row] = []
        if path and path.exists():
            with path.open(newline="", encoding="utf-8") as file:
                reader = csv.DictReader(file)
                if reader.fieldnames not in (None, self._columns):
                    raise SystemExit(f"{path} holds another table. Choose another --csv.")
                self._rows = list(reader)
        self.show({column: column for column in shown})

    def earlier(self, wanted: Row) -> Row | None:
        """The row with the keys of `wanted`, if one was kept."""
        return next((row for row in self._rows if all(str(row[key]) == str(wanted[key]) for key in self._keys)), None)

    def keep(self, row: Row) -> Row:
        self._rows.append(row)
        if self._path:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a", newline="", encoding="utf-8") as file:
                writer = csv.DictWriter(file, self._columns, extrasaction="ignore")
                if file.tell() == 0:
                    writer.writeheader()
                writer.writerow(row)
        return row

    def show(self, row: Row) -> None:
        first, *rest = self._shown
        cells = (f"{row.get(column, '')!s:>{max(8, len(column))}}" for column in rest)
        print(f"{row[first]!s:<18}", *cells, flush=True)
