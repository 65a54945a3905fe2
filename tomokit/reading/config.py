"""Config files and recipes: TOML, forgiving the slips that have only one meaning."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from tomokit.errors import InputError
from tomokit.reading.text import read_lines

REPAIRS = (
    (r"\xa0", " "),
    (r"^\s*(;|//|%)", "#"),  # Comments in the style of other languages.
    (r"""^([^#"';]*(?:"[^"]*"|'[^']*')?\s*);""", r"\1#"),  # A semicolon after the value.
    (
        r"^([^=#]+=\s*[-+]?\d+),(?!\d{3}\s*(?:#|$))(\d+(?:[eE][-+]?\d+)?\s*(?:#.*)?)$",
        r"\1.\2",
    ),  # But 1,000 may be 1000.
    (r"^([^=#]+=\s*[-+]?0),(\d{3}\s*(?:#.*)?)$", r"\1.\2"),
)
TITLE = re.compile(r"\s*[A-Z][^=\[]*")


def read_config(path: str | Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    lines = read_lines(Path(path))
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads("\n".join(lines))
    try:
        return tomllib.loads("\n".join(_repaired(lines)))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = f" The line is {lines[int(place[1]) - 1].strip()[:80]!r}." if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}.{line} Write key = value, with words in quotes "
            "and numbers as in 0.5 or 1000."
        ) from None


def _repaired(lines: list[str]) -> list[str]:
    for pattern, replacement in REPAIRS:
        lines = [re.sub(pattern, replacement, line) for line in lines]
    first = next((number for number, line in enumerate(lines) if line.strip()), 0)
    if TITLE.fullmatch(lines[first]) and any("=" in line for line in lines):
        lines[first] = ""
    return lines
