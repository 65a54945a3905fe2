"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from itertools import chain, islice, starmap, takewhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.reading.options import DecimalMark
from tomokit.reading.text import read_lines

COMMENT = re.compile(r"^\s*[%;!]+\s*(?=[^\W\d])|#(?!N/A|[A-Z/0]+[!?])|//|\s%\s")
MISSING = re.compile(r"|nan|na|n/a|#n/a|#[a-z/0]+[!?]|null|none", re.IGNORECASE)
NUMBER = re.compile(r"[-+]?(?:[.,]?\d[\d.,' ]*(?:[ed][-+]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
ALMOST_NUMBER = re.compile(r"[-+]?\d[\d.,]*[^\d\s][\d.,]+")
UNIT = re.compile(r"(?<=\d) ?(°|deg(?:rees?)?\b|rad(?:ians?)?\b|%)", re.IGNORECASE)
UNIT_CELL = re.compile(r"[(\[].*[)\]]|\W*|deg(rees?)?|rad(ians?)?|counts?|a\.?u\.?|px|[cmμn]?m|units?")
LABELLED = re.compile(rf"([^\W\d][^\d:=]*?) *[:=] *({NUMBER.pattern}|nan) *(°|[a-zμ]*)", re.IGNORECASE)
"""A cell of a log, such as `angle: 137.5 deg`."""

TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "º": "°", "’": "'", "\u200b": None})
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+(?![\d{mark}])") for mark in ".,"}

SAMPLE_LINES = 200
"""How many of the last lines show the delimiter. Titles, at the top, could mislead."""


@dataclass(frozen=True)
class Table:
    """The numbers in a text file, and the words that came with them."""

    values: NDArray[np.float64]
    """(lines, columns), with NaN for an empty cell."""

    names: tuple[str, ...]
    """The heading of each column in lower case, or "" if it has none."""

    remarks: str
    """Titles, comments and units, in lower case."""


def read_table(path: str | Path, decimal: DecimalMark = "auto") -> Table:
    """Read numbers in columns, finding the encoding, delimiter, decimal mark, headings and comments."""
    lines, remarks = _uncommented(read_lines(Path(path)))
    delimiter = _delimiter(path, list(lines.values()), decimal)
    rows = {number: cells for number, line in lines.items() if any(cells := _cells(line, delimiter))}
    rows, own_names = _unlabelled(_after_summary(rows))
    labels = _label_columns(list(rows.values())[-SAMPLE_LINES:])
    if labels:
        rows = {number: _without(labels, cells) for number, cells in rows.items()}
    first = next((number for number, cells in rows.items() if _is_data(cells) or _is_mistyped(cells)), None)
    if first is None:
        raise InputError(f"{path} holds no table of numbers. Check that it is the right file.")
    titles = [line for number, line in lines.items() if number < first and number in rows]
    body = _rectangle(path, {number: cells for number, cells in rows.items() if number >= first})
    values = _numbers(path, body, _decimal_mark(path, body, delimiter) if decimal == "auto" else decimal)
    widths = range(values.shape[1] + len(labels), len(rows[first]) + len(labels) + 1)
    headings = _names([*remarks[:20], *titles], delimiter, widths)
    names = tuple(_without(labels, [own_names.get(column, name) for column, name in enumerate(headings)]))
    # A spreadsheet saves the empty columns beside a table too.
    used = np.flatnonzero([any(cells[column] for cells in body.values()) for column in range(values.shape[1])])
    span = slice(used[0], used[-1] + 1)
    return Table(values[:, span], names[span], "\n".join([*remarks, *titles]).lower())


def _uncommented(lines: list[str]) -> tuple[dict[int, str], list[str]]:
    """The lines with content, by number, and the comments and units taken off them."""
    kept, remarks = {}, []
    for number, line in enumerate(lines, 1):
        if re.search(r"[^-+0-9.,eE \t]", line):
            plain = unicodedata.normalize("NFKC", line.translate(TYPOGRAPHY))
            line, *comment = COMMENT.split(plain, maxsplit=1)
            remarks += comment
            if re.match(r"[\W\d]*\d", line):
                remarks += [unit for unit in set(UNIT.findall(line)) if unit not in remarks[-2:]]
                line = re.sub(r"[\[\]]", "", UNIT.sub("", line))
        if line.strip() and not re.fullmatch(r"\W*sep=.\W*|[-=_*|+:\s]+", line):
            kept[number] = line.strip(" ")
    return kept, remarks


def _delimiter(path: str | Path, lines: list[str], decimal: DecimalMark) -> str:
    """The character between cells. A space stands for any run of blanks."""
    lines_at_end = lines[-SAMPLE_LINES:]
    numeric = [line for line in lines_at_end if _is_data(re.split(r"""[\s,;|"]+""", line))]
    numeric = numeric or lines_at_end[len(lines_at_end) // 2 :]
    bare = [re.sub(r'"[^"]*"', '""', line) for line in numeric]
    for mark in ";\t|":
        if sum(mark in line for line in bare) > len(bare) / 2:
            return mark
    if decimal == "comma" or not any("," in line for line in bare):
        return " "
    one_number = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?|nan", re.IGNORECASE)
    if decimal == "point" or not all(one_number.fullmatch(cell) for line in numeric for cell in line.split()):
        return ","
    return "," if _two_columns(path, lines, numeric) else " "


def _two_columns(path: str | Path, lines: list[str], numeric: list[str]) -> bool:
    """Whether lines such as 12,5 are two whole numbers rather than one with a decimal comma."""
    pairs = [line.split(",") for line in numeric]
    if any(len(pair) != 2 or " " in pair[1] or re.match(r"0\d", pair[1]) for pair in pairs):
        return False
    headings = [line for line in lines if re.match(r'[",]*[^\W\d]', line)]
    if headings:
        return headings[-1].count(",") == 1
    steps = np.diff([float(pair[0]) for pair in pairs])
    if len(set(steps)) == 1 and steps[0] > 0 and len({pair[1] for pair in pairs}) > 1:
        raise InputError(
            f"{path}: {numeric[-1]!r} may be two columns or one number with a decimal comma. "
            "Say which with --set decimal=point or --set decimal=comma."
        )
    return False


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter) if delimiter != " " else _glued(line).split()
    return [cell.strip(" \t'") for cell in cells]


def _glued(line: str) -> str:
    """With no blanks between a label and its number, which are one cell."""
    return re.sub(r"(?<=[^\d\s]) *([:=]) *(?=[-+.]?\d)", r"\1", line) if ":" in line or "=" in line else line


def _after_summary(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """Without a table of one line that stands above one of angles, as in Nikon's _ctdata.txt."""
    top = list(islice(rows.values(), 12))
    first = next((place for place, cells in enumerate(top[:-2]) if NUMBER.fullmatch(cells[0])), None)
    if not first:
        return rows
    before, after = ("".join(cells).lower() for cells in (chain(*top[:first]), top[first + 1]))
    is_heading = "angle" in after and "angle" not in before and not any(map(NUMBER.match, top[first + 1]))
    return dict(islice(rows.items(), first + 1, None)) if is_heading else rows


def _unlabelled(rows: dict[int, list[str]]) -> tuple[dict[int, list[str]], dict[int, str]]:
    """The rows with bare numbers where every line repeats a label, and those labels by their column."""
    last, names = list(rows.values())[-min(SAMPLE_LINES, 1 + len(rows) // 2) :], {}
    for column, cells in enumerate(zip(*last, strict=False)):
        found = list(takewhile(bool, map(LABELLED.fullmatch, cells)))
        if len(found) == len(cells) > 1 and len({cell[1] for cell in found if cell}) == 1 and found[0]:
            names[column] = f"{found[0][1]} {found[0][3]}".strip().lower()

    def bare(column: int, cell: str) -> str:
        found = LABELLED.fullmatch(cell) if column in names else None
        return found[2].strip() if found and names[column].startswith(found[1].lower()) else cell

    if names:
        rows = {number: list(starmap(bare, enumerate(cells))) for number, cells in rows.items()}
    return rows, names


def _is_data(cells: list[str]) -> bool:
    return any(cells) and all(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell) for cell in cells)


def _is_mistyped(cells: list[str]) -> bool:
    """Whether a line is numbers with a slip in them, which must not be skipped as a title."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    # A heading followed by column numbers, or a title with a year, has only whole numbers and starts with a word.
    measured = NUMBER.fullmatch(cells[0]) or len(numbers) > 4 * sum(cell.isdigit() for cell in numbers) + 2
    return bool(ALMOST_NUMBER.fullmatch(cells[0]) or (measured and len(numbers) >= len(cells) / 2))


def _label_columns(rows: list[list[str]]) -> list[int]:
    """The columns of words, such as file names, beside the numbers."""
    rows = rows[len(rows) // 2 :]
    if len(rows) < 2 or len(set(map(len, rows))) > 1:
        return []
    words = [i for i in range(len(rows[0])) if not any(_is_data([cells[i] or "0"]) for cells in rows)]
    return words if len(words) < len(rows[0]) else []


def _without(columns: list[int], cells: list[str]) -> list[str]:
    return [cell for column, cell in enumerate(cells) if column not in columns] or [""]


def _rectangle(path: str | Path, rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """The rows at one length. Only a delimiter at the end of a line may come and go."""
    first = next(iter(rows))
    width = 1 + max(map(_last_filled, rows.values()))
    for number, cells in rows.items():
        if len(cells) < width:
            longest = next(number for number, cells in rows.items() if len(cells) >= width)
            odd, usual = (longest, first) if number == first and longest > first + 1 else (number, longest)
            raise InputError(
                f"{path}: line {odd} has {len(rows[odd])} values, but line {usual} has {len(rows[usual])}. "
                "Complete the line, or start it with # if it is a remark."
            )
    return {number: cells[:width] for number, cells in rows.items()}


def _last_filled(cells: list[str]) -> int:
    return next(column for column in reversed(range(len(cells))) if cells[column])


def _numbers(path: str | Path, rows: dict[int, list[str]], decimal: DecimalMark) -> NDArray[np.float64]:
    values = []
    for number, cells in rows.items():
        try:
            values.append(np.array(cells if decimal == "point" else [_plain(cell, decimal) for cell in cells], float))
        except ValueError:
            values.append(np.array([_number(path, number, cell, decimal) for cell in cells]))
    return np.array(values)


def _decimal_mark(path: str | Path, rows: dict[int, list[str]], delimiter: str) -> DecimalMark:
    if not any("," in "".join(cells) for cells in rows.values()):
        return "point"
    cells = [cell for cells in rows.values() for cell in cells]
    marked = [cell for cell in cells if "," in cell]
    if any(cell.rfind(".") > cell.rfind(",") or cell.count(",") > 1 for cell in marked):
        return "point"
    if not all(GROUPED[","].fullmatch(cell) for cell in marked):
        return "comma"
    if any("." in cell for cell in cells):
        return "point"
    # Semicolons are used where commas are decimal. And a list with three decimals has them on every line.
    columns = [["," in cell for cell in column] for column in zip(*rows.values(), strict=True)]
    if delimiter == ";" or (len(columns) <= 3 and all(all(column) or not any(column) for column in columns)):
        return "comma"
    raise InputError(
        f"{path}: the comma in {marked[0]!r} may mark decimals or thousands. "
        "Say which with --set decimal=comma or --set decimal=point."
    )


def _plain(cell: str, decimal: DecimalMark) -> str:
    """`cell` as Python writes numbers. A mark that is neither decimal nor between thousands spoils it on purpose."""
    mark, other = (",", ".") if decimal == "comma" else (".", ",")
    if grouped := GROUPED[other].match(cell):
        cell = re.sub(r"[.,' ]", "", grouped[0]) + cell[grouped.end() :]
    return cell.replace(other, "?").replace(mark, ".").lower().replace("d", "e")


def _number(path: str | Path, line: int, cell: str, decimal: DecimalMark) -> float:
    try:
        return np.nan if MISSING.fullmatch(cell) else float(_plain(cell, decimal))
    except ValueError:
        raise InputError(
            f"{path}: {cell[:40]!r} on line {line} is not a number with a decimal {decimal}. "
            "Correct it, or start the line with # if it is a remark."
        ) from None


def _names(lines: list[str], delimiter: str, widths: range) -> list[str]:
    """The last line above the numbers that has a heading for each column, with any line of units below it.

    `widths` runs from the number of filled columns to that of all.
    """
    width, units = widths[0], [""] * widths[0]
    for line in reversed(lines):
        line = re.sub(r"\s+(?=[(\[])", "", line.lower().strip(" "))
        cells = [line] if width == 1 and delimiter == " " else _cells(line, delimiter)
        if len(cells) >= width and (width == 1 or not any(cells[widths[-1] :])):
            if any(units) or width == 1 or not all(map(UNIT_CELL.fullmatch, cells)):
                return [f"{name} {unit}".strip() for name, unit in zip(cells, units, strict=False)]
            units = cells[:width]
    return units
