"""Text of `key = value` lines in [sections], in which instruments record their settings."""

import json
import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from tomokit import InputError
from tomokit_formats.files import check_fits


@dataclass
class Section:
    """Titles and keys are in lower case. Of a key that repeats, the first value counts."""

    path: Path
    title: str
    entries: dict[str, str] = field(default_factory=dict)

    def number(self, key: str) -> float | None:
        """None if there is no such entry. Windows may have written a decimal comma."""
        if not (value := self.entries.get(key.lower())):
            return None
        try:
            if math.isfinite(number := float(re.split(r"\s[#;]", value)[0].replace(",", ".").replace("−", "-"))):
                return number
        except ValueError:
            pass
        raise InputError(f"In {self.path}, {key} is {value[:40]!r}, which is no number. Correct that line.")

    def size(self, rows: str, columns: str) -> tuple[float, float] | None:
        """The frames' size that these two entries give, if both are there."""
        height, width = self.number(rows), self.number(columns)
        return (height, width) if height and width else None

    def required(self, key: str) -> float:
        if (number := self.number(key)) is None:
            raise InputError(f"{self.path} has no {key} under [{self.title}]. It may be cut short; copy it again.")
        return number


def decoded(content: bytes) -> str:
    encoding = json.detect_encoding(content)  # Tells UTF-8, -16 and -32 apart, with or without a mark.
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.decode("cp1252" if encoding == "utf-8" else encoding, "replace")


def read_lines(path: Path) -> list[str]:
    check_fits(path, 10 * path.stat().st_size)
    return [line.strip().strip("\ufeff\x1a") for line in decoded(path.read_bytes()).splitlines()]


def read_sections(path: Path) -> list[Section]:
    """The first has no title, and holds what comes before any."""
    sections = [Section(path, "")]
    for line in read_lines(path):
        key, equals, value = line.partition("=")
        if title := re.match(r"\[(.*)\]", line):
            sections.append(Section(path, title[1].strip().lower()))
        elif equals:
            sections[-1].entries.setdefault(" ".join(key.lower().split()), value.strip().strip('"'))
    return sections
