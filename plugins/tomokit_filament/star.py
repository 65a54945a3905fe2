"""RELION's STAR files, which list images that lie in MRC stacks."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Reader, Registry, Scan, check_memory, read
from tomokit_filament.options import ANGSTROM

IMAGE_COLUMNS = ("rlnReferenceImage", "rlnImageName")
PIXEL_COLUMNS = ("rlnImagePixelSize", "rlnPixelSize")
NAME = re.compile(r"(?:(\d+)@)?(.+?)(?::mrcs?)?")


class Star(Reader):
    """A STAR file of RELION 3 to 5 that lists images, such as class_averages.star or run_it025_model.star."""

    name = "star"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_file() and path.suffix.lower() == ".star"

    def read(self, path: Path, member: str | None) -> Scan:
        blocks = _blocks(path)
        table, column = _image_table(blocks, path, member)
        stacks: dict[str, Scan] = {}
        images = []
        for row, name in enumerate(table[column], 1):
            if not (parts := NAME.fullmatch(str(name))):
                raise InputError(f"Row {row} of {path} names no image. It needs one like 000001@classes.mrcs.")
            if parts[2] not in stacks:
                stacks[parts[2]] = _stack(_located(parts[2], path))
            frames, number = stacks[parts[2]].frames, int(parts[1] or 1)
            if not 1 <= number <= frames.shape[0] or (parts[1] is None and frames.shape[0] > 1):
                raise InputError(
                    f"Row {row} of {path} asks for {name}, but that file holds the images 1 to {frames.shape[0]}. "
                    "Give the STAR file of a 2D classification, together with its own stack."
                )
            images.append((frames, number - 1))
        if len(shapes := {frames.shape[1:] for frames, _ in images}) > 1:
            raise InputError(f"{path} lists images of the sizes {sorted(shapes)}. Select classes of one box size.")
        check_memory(
            4 * len(images) * int(np.prod(shapes.pop())), f"The {len(images):,} images of {path}", "Select fewer."
        )
        values = np.stack([frames[index] for frames, index in images], dtype=np.float32)
        # A class with no particles is empty, whatever its picture holds.
        values[_numbers(table, "rlnClassDistribution", path) == 0] = 0
        pixel, source = _pixel_size(blocks, table, list(stacks.values()), path)
        notes = (f"Pixel size: {pixel / ANGSTROM:g} Å, from {source}.",) if pixel else ()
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
        "Give class_averages.star from a Select job, or the _model.star of a 2D classification."
    )


def _located(name: str, star: Path) -> Path:
    """Names start from the project's folder, which is above the STAR file. In a copied job the stack lies beside it."""
    stack, folders = Path(name.replace("\\", "/")), star.absolute().parents
    for place in (*(folder / stack for folder in folders), stack, folders[0] / stack.name):
        if place.is_file():
            return place
    raise InputError(
        f"{star} lists images in {name}, which is not in its folder, in any folder above it or in the current one. "
        "Run from RELION's project folder, or copy the stack beside the STAR file."
    )


def _stack(path: Path) -> Scan:
    scan = Registry.installed().get(Reader, "mrc")().read(path, None)
    frames = scan.frames if len(scan.frames.shape) == 3 else scan.frames[:][None]
    return read(Scan(frames=frames, axes="theta:y:x", pixel_size=scan.pixel_size))


def _numbers(table: Any, column: str, path: Path) -> NDArray[np.float64]:
    """NaN where the table has no such column."""
    try:
        return np.asarray(table[column], float) if column in table else np.full(len(table), np.nan)
    except ValueError as error:
        raise InputError(f"The column _{column} of {path} must hold numbers like 1.25: {error}. Correct it.") from None


def _pixel_size(blocks: dict[str, Any], table: Any, stacks: list[Scan], path: Path) -> tuple[float | None, str]:
    """In metres, and where it was found. The STAR file comes before the stack."""
    optics = blocks.get("optics")
    if optics is not None and "rlnOpticsGroup" in optics and "rlnOpticsGroup" in table:
        blocks = blocks | {"optics": optics[optics["rlnOpticsGroup"].isin(table["rlnOpticsGroup"])]}
    sources = [(f"_{key}", _numbers(block, key, path) * ANGSTROM) for key in PIXEL_COLUMNS for block in blocks.values()]
    with np.errstate(divide="ignore", invalid="ignore"):
        magnified = 1e-6 * _numbers(table, "rlnDetectorPixelSize", path) / _numbers(table, "rlnMagnification", path)
    sources.append(("_rlnDetectorPixelSize and _rlnMagnification", magnified))
    sources.append(("the stack's header", np.array([stack.pixel_size or np.nan for stack in stacks])))
    for source, sizes in sources:
        if len(sizes := sizes[np.isfinite(sizes) & (sizes > 0)]):
            if sizes.max() > 1.01 * sizes.min():
                raise InputError(
                    f"{path} has pixel sizes from {sizes.min() / ANGSTROM:g} to {sizes.max() / ANGSTROM:g} Å "
                    f"in {source}. Select classes of one pixel size."
                )
            return float(sizes[0]), source
    return None, ""
