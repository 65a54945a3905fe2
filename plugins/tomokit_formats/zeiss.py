"""Zeiss's Xradia microscopes, whose files are compound files with a stream for each frame and each setting."""

import math
from importlib.util import find_spec
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Reader, Scan
from tomokit_formats.files import Joined, check_fits, refuse_member, spans_of
from tomokit_formats.tiff import FIELD_NAMES, files_in, named_as
from tomokit_formats.units import in_metres

SUFFIXES = (".txrm", ".xrm", ".txm")
TYPES = {2: "i1", 3: "u1", 4: "<i2", 5: "<u2", 6: "<i4", 7: "<u4", 10: "<f4", 11: "<f8"}
IMAGES_IN_A_STORAGE = 100
CONE = 1


class Zeiss(Reader):
    """A Zeiss Xradia scan: a .txrm file, or a folder with an .xrm file for each frame."""

    name = "zeiss"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        if path.is_dir():  # Single pictures often lie beside a scan that was exported as TIFF.
            return len(files_in(path, (".xrm",))) > max(1, len(files_in(path)))
        return path.suffix.lower() in SUFFIXES

    def read(self, path: Path, member: str | None) -> Scan:
        refuse_member(path, member)
        if path.suffix.lower() == ".txm":
            raise InputError(f"{path} holds the slices of a reconstruction. Give the scan's .txrm file.")
        if not find_spec("olefile"):
            raise InputError(f"{path} needs the library olefile. In tomokit's folder, run: pip install '.[zeiss]'")
        files = files_in(path, (".xrm",)) if path.is_dir() else [path]
        references = named_as(f"ref|reference|{FIELD_NAMES['flats']}", files)
        if not (parts := [Images(file) for file in files if file not in references]):
            raise InputError(
                f"{path} holds no .xrm frames. Give a .txrm file, or a folder with an .xrm for each frame."
            )
        first, beside = parts[0], [Images(file) for file in references]
        if stray := next((part for part in parts + beside if part.shape[1:] != first.shape[1:]), None):
            raise InputError(f"{stray.file.path} is of another size than {first.file.path.name}. Move it elsewhere.")
        check_fits(path, 4 * sum(math.prod(part.shape) for part in beside))
        flats, notes = (Joined(beside)[:], [f"Flats: {len(beside)} files."]) if beside else first.references()

        def listed(name: str) -> NDArray[np.float64]:
            return np.concatenate([part.listed(name) for part in parts])

        # The file has the shifts that would align the frames and centre the axis.
        across, down = -listed("Alignment/X-Shifts"), -listed("Alignment/Y-Shifts")
        if centre := first.number("ReconSettings/CenterShift") or first.number("AutoRecon/CenterShift"):
            across = np.nan_to_num(across) - centre
        angles = np.radians(listed("ImageInfo/Angles"))
        is_cone = first.number("ImageInfo/XrayGeometry", "<u4", CONE) == CONE
        return Scan(
            frames=first if len(parts) == 1 else Joined(parts),
            axes="theta:y:x",
            flats=flats,
            angles=angles if np.isfinite(angles).any() else None,
            pixel_size=in_metres(first.number("ImageInfo/PixelSize"), "um"),
            source_distance=in_metres(abs(first.number("ImageInfo/StoRADistance")), "mm") if is_cone else None,
            shifts=np.column_stack([across, down]) + 0.0,
            notes=(*first.notes, *notes, *["Angles: ImageInfo/Angles, in degrees."] * bool(np.isfinite(angles).any())),
        )


class Images:
    """The frames of one file, read as they are sliced."""

    def __init__(self, path: Path) -> None:
        from tomokit_formats.compound import Compound

        self.file = Compound(path)
        planned, rows, columns, kind = (
            int(self.number(f"ImageInfo/{name}", "<u4"))
            for name in ("NoOfImages", "ImageHeight", "ImageWidth", "DataType")
        )
        if not (planned and rows and columns):
            raise InputError(f"{path} does not give the number and the size of its frames. Copy it again.")
        if kind not in TYPES:
            raise InputError(f"{path} has values of type {kind}, which is not read. Export it as 16-bit or float.")
        taken = min(planned, int(self.number("ImageInfo/ImagesTaken", "<u4")) or planned)
        self.dtype, self.shape, self.chunks = TYPES[kind], (taken, rows, columns), (1, rows, columns)
        self.notes = [f"Frames: the scan stopped after {taken} of {planned}."] * (taken < planned)
        for number in range(taken):
            if not self.file.holds(_stream(number), rows * columns * np.dtype(self.dtype).itemsize):
                raise InputError(
                    f"{path} promises {taken} frames of {rows} × {columns}, and frame {number + 1} is missing or of "
                    "another size. Copy it again."
                )
        if self.file.exists(_stream(planned)):
            raise InputError(f"{path} holds more frames than the {planned} that it counts. Copy it again.")
        self[-1:]  # A file that was cut short lacks its last frames.

    def __getitem__(self, index: Any) -> NDArray[Any]:
        first, *rest = spans_of(index, self.shape)
        lengths = [len(range(side)[span]) for side, span in zip(self.shape, (first, *rest), strict=True)]
        values = np.empty(lengths, self.dtype)
        for frame, number in zip(values, range(self.shape[0])[first], strict=True):
            frame[:] = self.file.numbers(_stream(number), self.dtype).reshape(self.shape[1:])[*rest]
        return values

    def number(self, name: str, dtype: str = "<f4", default: float = 0) -> float:
        values = self.file.numbers(name, dtype)
        return float(values[0]) if len(values) and np.isfinite(values[0]) else default

    def listed(self, name: str) -> NDArray[np.float64]:
        """A value for each frame, or NaN."""
        values = self.file.numbers(name, "<f4")[: (taken := self.shape[0])]
        if 0 < len(values) < taken:
            raise InputError(f"{self.file.path} has {taken} frames but {len(values)} {name}. Copy it again.")
        return np.where(np.isfinite(values), values, np.nan).astype(float) if len(values) else np.full(taken, np.nan)

    def references(self) -> tuple[NDArray[Any] | None, list[str]]:
        """The pictures of the open beam, of which a long scan takes several, and a note."""
        several = list(takewhile(self.file.exists, (f"MultiReferenceData/Image{number}" for number in count(1))))
        if not (names := several or list(filter(self.file.exists, ["ReferenceData/Image"]))):
            return None, []
        dtype = TYPES.get(int(self.number(f"{names[0].partition('/')[0]}/DataType", "<u4")), "<f4")
        if not all(self.file.holds(name, math.prod(self.shape[1:]) * np.dtype(dtype).itemsize) for name in names):
            return None, ["Flats: the reference image is ignored, as its size is not that of the frames."]
        flats = np.stack([self.file.numbers(name, dtype).reshape(self.shape[1:]) for name in names])
        return flats, [f"Flats: the file's {len(names)} reference image{'s' * (len(names) > 1)}."]


def _stream(number: int) -> str:
    return f"ImageData{number // IMAGES_IN_A_STORAGE + 1}/Image{number + 1}"
