"""Making an object out of any picture."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomokit.errors import InputError


def fit_picture(picture: ArrayLike, size: int) -> NDArray[np.float32]:
    """(size, size), from 0 to 1: the picture padded to a square, resized, and cut to the inscribed disk."""
    from PIL import Image

    values = np.asarray(picture, float)
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"A picture has two dimensions, but this has shape {values.shape}. Give one grey slice.")
    if not np.isfinite(values).all():
        raise InputError("The picture has NaN or infinite pixels. Replace them with the background's value.")

    side = max(values.shape)
    margins = [((side - length) // 2, (side - length + 1) // 2) for length in values.shape]
    square = np.pad(values, margins, constant_values=values.min())
    # The darkest point of the disk, because CT slices mark the corners with a value far below air.
    seen = square[_disk(side) > 0.5]
    if seen.min() == seen.max():
        raise InputError("The picture is blank inside its inscribed disk. Give one with an object in the middle.")
    square = ((square - seen.min()) / np.ptp(seen)).clip(0, 1).astype(np.float32)

    resized = np.asarray(Image.fromarray(square).resize((size, size), Image.Resampling.BICUBIC))
    image = resized.clip(0) * _disk(size)
    return (image / image.max()).astype(np.float32)


def _disk(size: int) -> NDArray[np.float64]:
    """One within the disk that the detector sees from every angle, falling to zero over its last pixel."""
    axis = np.arange(size) - (size - 1) / 2
    return (size / 2 - np.hypot(axis, axis[:, None])).clip(0, 1)
