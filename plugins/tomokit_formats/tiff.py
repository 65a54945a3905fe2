"""TIFF: one sinogram, a stack of pages, or a folder with one file for each frame."""

import math
import re
from collections import Counter
from itertools import chain
from pathlib import Path
from typing import Any

from tomokit import InputError, Reader, Scan
from tomokit_formats.files import Joined, check_fits, head, refuse_member
from tomokit_formats.tiff_pages import Pages

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
FIELD_NAMES = {"flats": r"flat|white|bright|open_?beam|ob|ff|io", "darks": r"dark|df|dc|di"}
FRAME_FOLDERS = r"proj|projection|radio|radiograph|tomo|frame|data|sample"
OTHER_FOLDERS = r"rec|recon|reconstruction|slice|preview|thumbnail"
FEWEST_FRAMES = 8


class Tiff(Reader):
    """TIFF: a sinogram, a stack, or a folder of frames in the order of their numbers with any flats and darks."""

    name = "tiff"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return bool(files_in(path) or _frames_below(path, [])) if path.is_dir() else head(path, 4) in SIGNATURES

    def read(self, path: Path, member: str | None) -> Scan:
        refuse_member(path, member)
        if not path.is_dir():
            return Scan(frames=(pages := Pages(path)).frames(), pixel_size=pages.pixel_size)
        below = _frames_below(path, here := files_in(path))
        fields = {role: named_as(words, here + below) + _below(path, words) for role, words in FIELD_NAMES.items()}
        files = below or here
        others = set(files).difference(*fields.values())
        return read_frames([file for file in files if file in others], fields) if others else read_frames(files, {})


def read_frames(files: list[Path], fields: dict[str, list[Path]]) -> Scan:
    """The scan of one frame in each of `files`, with the flats and darks in `fields`."""
    notes, found, parts = [], dict[str, Any](), _alike(files)
    for role, named in fields.items():
        if named:
            check_fits(named[0].parent, 4 * math.prod((joined := Joined(_alike(named))).shape))
            found[role] = joined[:]
            notes.append(f"{role.capitalize()}: {len(named)} files, such as {named[0].name}.")
    if len(parts) > 1 and (stacks := [part.path for part in parts if math.prod(part.shape[:-2]) > 1]):
        raise InputError(f"{stacks[0]} is a stack of its own. Give that file, or a folder with one frame per file.")
    notes.append(f"Frames: {len(files)} files, from {files[0].name} to {files[-1].name} in the order of their numbers.")
    if len(stems := Counter(re.sub(r"(~\d\d)|[-+]?\d[\d.,]*", _kind, file.stem) for file in files)) > 1:
        listing = ", ".join(f"{stem} ({count})" for stem, count in stems.most_common(5))
        notes.append(f"Their names are of {len(stems)} kinds: {listing}. Move any that are no projections elsewhere.")
    frames = Joined(parts) if len(parts) > 1 else parts[0].frames()
    return Scan(frames=frames, pixel_size=parts[0].pixel_size, notes=tuple(notes), **found)


def files_in(folder: Path, suffixes: tuple[str, ...] = (".tif", ".tiff")) -> list[Path]:
    """The files of frames, in the order of the numbers in their names, which may have a sign and decimals."""
    named = [path for path in folder.absolute().iterdir() if path.suffix.lower() in suffixes]
    stems = {path: path.stem.lower() for path in sorted(named) if path.is_file() and not path.name.startswith(".")}
    # A hyphen after a letter is a minus only if other names lack it.
    signed, plain = (len({re.sub(rf"{sign}[\d.,]+", "", stem) for stem in stems.values()}) for sign in ("[-+]?", ""))
    sign = "[-+]?" if signed < plain else "(?:(?<![a-z0-9])[-+])?"
    for decimals in (r"(?:[.,]\d+)?", ""):  # If both 1.1 and 1.10 occur, the point only joins two counters.
        pieces = {path: re.split(rf"({sign}\d+{decimals})", stem.replace(",", ".")) for path, stem in stems.items()}
        keys = {path: (*(float(p) if i % 2 else p for i, p in enumerate(parts)),) for path, parts in pieces.items()}
        if len(set(keys.values())) == len(keys):
            break
    return sorted(keys, key=keys.__getitem__)


def _kind(number: re.Match[str]) -> str:
    """A number's place in a kind of name. After a tilde, it tells connected scans apart."""
    return number[1] or "#"


def _frames_below(folder: Path, here: list[Path]) -> list[Path]:
    """The frames in a subfolder, if the files `here` are only flats, darks and a preview or two."""
    is_field = _word("|".join(FIELD_NAMES.values()))
    plain = [file for file in here if not is_field.search(file.stem.lower())]
    if len(plain) >= FEWEST_FRAMES:
        return []
    files = _below(folder, FRAME_FOLDERS)
    if not files and here and not plain:
        unnamed = [path for path in sorted(folder.iterdir()) if path.is_dir() and not is_field.match(path.name.lower())]
        held = {path.name: files_in(path) for path in unnamed if not _word(OTHER_FOLDERS).search(path.name.lower())}
        if len(held := {name: found for name, found in held.items() if len(found) > len(here)}) > 1:
            raise InputError(
                f"{folder} holds flats or darks, and frames in {len(held)} subfolders ({', '.join(held)}). "
                "Rename the scan's subfolder to `projections`."
            )
        files = next(iter(held.values()), [])
    return files if len(files) > len(plain) else []


def _alike(files: list[Path]) -> list[Pages]:
    parts = [Pages(file) for file in files]
    usual = Counter(part.kind for part in parts).most_common(1)[0][0]
    if stray := next((part for part in parts if part.kind != usual), None):
        raise InputError(
            f"{stray.path} holds {stray.kind[1]} of shape {stray.kind[0]}, but the others hold {usual[1]} "
            f"of shape {usual[0]}. Move what is not part of the scan elsewhere."
        )
    return parts


def _word(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({words})(?:s|fields?)?(?![a-z])")


def _below(folder: Path, words: str) -> list[Path]:
    """The files in the subfolders whose names begin with one of `words`."""
    folders = [path for path in sorted(folder.iterdir()) if _word(words).match(path.name.lower()) and path.is_dir()]
    return list(chain.from_iterable(map(files_in, folders)))


def named_as(words: str, files: list[Path]) -> list[Path]:
    """The files with one of `words` in their names. A word that most have, as in white_oak_1.tif, names the scan."""
    found = {path: set(_word(words).findall(path.stem.lower())) for path in files}
    uses = Counter(chain.from_iterable(found.values()))
    return [path for path in files if any(uses[word] <= len(files) / 2 for word in found[path])]
