"""Rows as Markdown and as CSV."""

import csv
import io
import math
from collections.abc import Mapping
from typing import Any

from tomokit.bench.study import Row

Columns = Mapping[str, tuple[str, str]]
"""A row's key → its heading and its format. Text has an empty format, and is aligned left."""


def markdown(rows: list[Row], columns: Columns) -> str:
    """A table that is also lined up as plain text. A value that is missing is left blank."""
    texts = [[heading, *(_text(row.get(key), spec) for row in rows)] for key, (heading, spec) in columns.items()]
    padded = []
    for (heading, *values), (_, spec) in zip(texts, columns.values(), strict=True):
        width = max(3, len(heading), *map(len, values))
        pad, rule = (str.rjust, "-" * (width - 1) + ":") if spec else (str.ljust, "-" * width)
        padded.append([pad(text, width) for text in (heading, rule, *values)])
    return "".join(f"| {' | '.join(line)} |\n" for line in zip(*padded, strict=True))


def csv_text(rows: list[Row]) -> str:
    """Every value of every row, with six significant digits."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: f"{value:.6g}" if isinstance(value, float) else value for key, value in row.items()})
    return text.getvalue()


def list_of_errors(rows: list[Row]) -> str:
    lines = [f"- `{row['cell']}`: {_text(row['error'], '')}\n" for row in rows if "error" in row]
    return (
        "\nThese cells stopped with an error, and the same command tries them again:\n\n" + "".join(lines)
        if lines
        else ""
    )


def noise_name(snr: float) -> str:
    return "clean" if math.isinf(snr) else f"snr{snr:g}"


def _text(value: Any, spec: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return " ".join(format(value, spec).split()).replace("|", "\\|")
