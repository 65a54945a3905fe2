"""Pictures of objects: PNG and the like, TIFF, DICOM and .npy."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.reading.faults import blamed_on, check_readable

MOST_PIXELS = 2**27
LUMA = np.array([0.299, 0.587, 0.114])
AIR = -1000
"""In Hounsfield units, which are proportional to attenuation once this is taken off."""

# Pillow hands some other formats, such as EPS, to outside programs.
PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP")


def read_picture(path: str | Path) -> NDArray[np.float64]:
    """(rows, columns) grey values. In a CT slice, air is zero."""
    path = Path(path)
    check_readable(path)
    with blamed_on(path), warnings.catch_warnings(action="ignore"):
        with path.open("rb") as stream:
            head = stream.read(132)
        if head[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".dicom"):
            values = _dicom(path)
        elif head.startswith((b"II", b"MM")):
            values = _tiff(path)
        elif head.startswith(b"\x93NUMPY"):
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            values = _pillow(path)
        return _grey(path, np.squeeze(values))


def _check_size(path: Path, pixels: int) -> None:
    if pixels > MOST_PIXELS:
        raise InputError(f"{path} has {pixels:,} pixels, and the limit is {MOST_PIXELS:,}. Give one smaller slice.")


def _grey(path: Path, values: NDArray[Any]) -> NDArray[np.float64]:
    _check_size(path, values.size)
    if values.ndim == 3 and values.shape[2] in (3, 4):
        opacity = values[..., 3] / (values[..., 3].max() or 1) if values.shape[2] == 4 else 1
        values = values[..., :3] @ LUMA * opacity
    if values.ndim != 2 or values.dtype.kind not in "buif":
        raise InputError(f"{path} holds {values.dtype} values of shape {values.shape}. Give one 2D slice.")
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinite values. Replace them with the background's value.")
    return np.array(values, np.float64)


def _pillow(path: Path) -> NDArray[Any]:
    from PIL import Image, ImageOps, UnidentifiedImageError

    try:
        with Image.open(path, formats=PILLOW_FORMATS) as stored:
            _check_size(path, stored.width * stored.height)
            picture = ImageOps.exif_transpose(stored)
            return np.asarray(picture if picture.mode[0] in "IF" or picture.mode == "L" else picture.convert("RGBA"))
    except UnidentifiedImageError:
        raise InputError(f"{path} is not a picture, or is damaged. Give a PNG, JPEG, TIFF, DICOM or .npy.") from None


def _tiff(path: Path) -> NDArray[Any]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        _check_size(path, series.size)
        values = series.asarray()
        values = np.moveaxis(values, series.axes.index("S"), -1) if "S" in series.axes else values
        return (
            np.moveaxis(page.colormap[:, values], 0, -1)
            if page.photometric == 3 and page.colormap is not None
            else values
        )


def _dicom(path: Path) -> NDArray[Any]:
    import pydicom
    from pydicom.pixels import apply_modality_lut

    record = pydicom.dcmread(path, force=True)
    _check_size(path, record.Rows * record.Columns * int(record.get("NumberOfFrames") or 1))
    values = apply_modality_lut(record.pixel_array, record).astype(np.float64)
    if record.get("Modality") == "CT":
        return (values - AIR).clip(0)
    return values.max() - values if record.get("PhotometricInterpretation") == "MONOCHROME1" else values
