"""From an image to its sinogram."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomokit.errors import InputError
from tomokit.reading import as_array, may_be_degrees
from tomokit.reading.arrays import as_list
from tomokit.simulation import forward


def project(
    image: ArrayLike, angles: ArrayLike, *, shifts: ArrayLike | None = None, fan_angle: float = 0.0
) -> NDArray[np.float32]:
    """The sinogram (L, n) of `image` (n, n) at L `angles` in radians: its Radon transform.

    Each row holds the line integrals of one projection, in the image's values times pixels. The angle 0 gives the
    column sums. For odd n, this agrees with `skimage.transform.radon(image, np.degrees(angles)).T`. The detector is as
    wide as the image, so it does not see the corners from every side. An angle that is NaN gives a row of NaN.

    `shifts` moves each projection, or all alike, by so many pixels towards higher columns. `fan_angle` is half the
    angle that the detector's width spans at a point source, in radians; it is 0 for a parallel beam, and negative
    for a source on the other side.

    >>> project(np.ones((8, 8)), [0.0, np.pi / 2]).shape
    (2, 8)
    """
    values, angles = as_array(image, "`image`"), as_list(np.atleast_1d(as_array(angles, "`angles`")), "`angles`")
    if values.ndim != 2 or len(set(values.shape)) != 1 or not values.size or values.dtype.kind not in "buif":
        raise InputError(
            f"`image` must be a square array of real numbers, not {values.dtype} of shape {values.shape}. "
            "Pad an oblong image with zeros. For a volume, use tomokit.project_volume."
        )
    if not np.isfinite(values).all():
        raise InputError("`image` has NaN or infinite pixels. Replace them, for example with numpy.nan_to_num.")
    moves = np.zeros(1) if shifts is None else as_list(np.atleast_1d(as_array(shifts, "`shifts`")), "`shifts`")
    if len(moves) not in (1, len(angles)):
        raise InputError(f"There are {len(angles)} angles and {len(moves)} shifts. Give one shift for each, or one.")
    if not abs(fan_angle) < math.pi / 4:
        raise InputError(f"A `fan_angle` of {fan_angle:g} puts the source inside the image. Give radians below π/4.")
    if may_be_degrees(angles):
        warnings.warn("The angles span several turns. If they are in degrees, use numpy.radians.", stacklevel=2)

    size, known = len(values), np.isfinite(angles + moves)
    sinogram = np.full((len(angles), size), np.nan, np.float32)
    if known.any():
        moves = np.broadcast_to(moves, angles.shape)[known]
        distance = size / 2 / math.tan(fan_angle) if fan_angle else math.inf
        geometry = forward.exact_geometry(angles[known], distance, across=moves)
        sinogram[known] = forward.sinogram(_within_disk(values), geometry, size)
    return sinogram


def _within_disk(image: NDArray[np.floating]) -> NDArray[np.floating]:
    """Padded until it vanishes outside its inscribed disk. What lay there would wrap round the detector."""
    axis = np.arange(len(image)) - (len(image) - 1) / 2
    reach = np.hypot(axis[:, None], axis)[image != 0].max(initial=0)
    return np.pad(image, max(0, math.ceil(reach - axis[-1])))
