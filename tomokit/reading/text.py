"""Decoding text as editors and spreadsheets save it, and making any name safe to print."""

import codecs
import re
from pathlib import Path

from tomokit.errors import InputError
from tomokit.reading.faults import blamed_on, check_readable
from tomokit.reading.memory import check_memory

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")

PARSING_OVERHEAD = 12
"""Bytes of memory for each byte of a table, while its cells are still strings."""


def read_lines(path: Path) -> list[str]:
    """The lines of a text file, whatever its encoding and line ends."""
    check_readable(path)
    check_memory(PARSING_OVERHEAD * path.stat().st_size, f"Reading {path} as text", "Save it as HDF5 or .npy.")
    with blamed_on(path):
        text = _decode(path.read_bytes()).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not text, or is damaged: it holds zero bytes. Export it as plain text or CSV.")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return ["" if line.startswith("```") else line for line in lines]  # A fence comes along from a web page.


def printable(text: str) -> str:
    """`text` on one line. A file's name may hold line breaks, a terminal's codes, and bytes that are not UTF-8."""
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1].replace("udc", "x"), text)


def _decode(content: bytes) -> str:
    for mark, encoding in MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding)
    head = content[:1024]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return content.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Digits and signs are the same in all code pages, so a wrong guess can spoil only titles and names.
        return content.decode("cp1252", errors="replace")
