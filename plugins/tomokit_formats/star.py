"""RELION's STAR files, which list images that lie in MRC stacks."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Reader, Scan, check_memory
from tomokit_formats.particles import ANGSTROM, GROUP, listed_images, numbers, one_pixel_size, particle_scan

IMAGE_COLUMNS = ("rlnReferenceImage", "rlnImageName")
PIXEL_COLUMNS = ("rlnImagePixelSize", "rlnPixelSize")


class Star(Reader):
    """A STAR file of RELION 3 to 5 that lists particles, or class averages as run_it025_model.star does."""

    name = "star"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_file() and path.suffix.lower() == ".star"

    def read(self, path: Path, member: str | None) -> Scan:
        blocks = _blocks(path)
        table, column = _image_table(blocks, path, member)
        are_particles = "rlnDefocusU" in table and "rlnImageName" in table
        frames, headers = listed_images(table["rlnImageName" if are_particles else column], path)
        pixel, notes = one_pixel_size(_pixel_sizes(blocks, table, headers, path), path)
        if are_particles:
            scan = particle_scan(frames, table, blocks.get("optics"), pixel, path)
            return replace(scan, notes=(*notes, *scan.notes))
        check_memory(4 * int(np.prod(frames.shape)), f"The {len(table):,} images of {path}", "Select fewer.")
        values = frames[:].astype(np.float32)
        # A class with no particles is empty, whatever its picture holds.
        values[numbers(table, "rlnClassDistribution", path) == 0] = 0
        return Scan(frames=values, axes="theta:y:x", pixel_size=pixel, notes=notes)


def _blocks(path: Path) -> dict[str, Any]:
    """Each block as a table. starfile is given a tidy copy, since it stumbles over marks, comments and blank lines."""
    import pandas
    import starfile

    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    lines = [re.sub(r"(^|\s)#.*", "", line).strip() for line in text.splitlines()]
    if not any(line.startswith("data_") for line in lines) or not any(line.startswith("_") for line in lines):
        raise InputError(f"{path} has no block that begins with data_ and has labels. Give a STAR file from RELION.")
    with tempfile.TemporaryDirectory() as folder:
        (tidy := Path(folder, "tidy.star")).write_text("\n".join(filter(None, lines)) + "\n", encoding="utf-8")
        blocks = starfile.read(tidy, always_dict=True, parse_as_string=list(IMAGE_COLUMNS))
    return {name: pandas.DataFrame([block]) if isinstance(block, dict) else block for name, block in blocks.items()}


def _image_table(blocks: dict[str, Any], path: Path, member: str | None) -> tuple[Any, str]:
    for column in IMAGE_COLUMNS:
        for name, table in blocks.items():
            if column in table and len(table) and member in (None, name, f"/{name}"):
                return table, column
    raise InputError(
        f"{path} lists no images under _{' or _'.join(IMAGE_COLUMNS)}{f' in the block {member}' if member else ''}. "
        "Give a particles.star, class_averages.star from a Select job, or the _model.star of a 2D classification."
    )


def _pixel_sizes(
    blocks: dict[str, Any], table: Any, headers: list[float | None], path: Path
) -> list[tuple[str, NDArray[np.float64]]]:
    """In metres, by where they are found. The STAR file comes before the stack."""
    optics = blocks.get("optics")
    if optics is not None and GROUP in optics and GROUP in table:
        blocks = blocks | {"optics": optics[optics[GROUP].isin(table[GROUP])]}
    sources = [(f"_{key}", numbers(block, key, path) * ANGSTROM) for key in PIXEL_COLUMNS for block in blocks.values()]
    with np.errstate(divide="ignore", invalid="ignore"):
        magnified = 1e-6 * numbers(table, "rlnDetectorPixelSize", path) / numbers(table, "rlnMagnification", path)
    sources.append(("_rlnDetectorPixelSize and _rlnMagnification", magnified))
    return [*sources, ("the stack's header", np.array(headers, float))]
