"""Config files and recipes: TOML, forgiving the slips that have only one meaning."""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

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
URI = "file://"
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


def stored_path(path: str) -> str:
    """TOML holds only Unicode, so a path with other bytes in it is stored as a URI."""
    return URI + quote(os.fsencode(path)) if re.search(r"[\ud800-\udfff]", path) else path


def loaded_path(stored: str) -> Path:
    return Path(os.fsdecode(unquote_to_bytes(stored.removeprefix(URI))) if stored.startswith(URI) else stored)


def _repaired(lines: list[str]) -> list[str]:
    for pattern, replacement in REPAIRS:
        lines = [re.sub(pattern, replacement, line) for line in lines]
    first = next((number for number, line in enumerate(lines) if line.strip()), 0)
    if TITLE.fullmatch(lines[first]) and any("=" in line for line in lines):
        lines[first] = ""
    return lines
