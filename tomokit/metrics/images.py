"""Comparing images up to rotation, reflection and translation."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomokit.errors import InputError
from tomokit.reading import as_array

Array = NDArray[np.float64]

ZOOM = 4
"""A cubic spline is within 0.1% of the band-limited image at every frequency once it is this oversampled."""

SEARCH_WIDTH = 50
SEARCH_TURNS = 120

CANDIDATES = 2
"""Turns refined for each handedness. A nearly symmetric object has several that the search cannot tell apart."""


def align(image: ArrayLike, reference: ArrayLike) -> Array:
    """`image` (n, n), turned, mirrored if need be and moved so that it lies over `reference` (n, n).

    Projections cannot tell which way an object faces, so a result has to be aligned before it is compared with
    another image. The values keep their scale, which need not be the reference's. What comes into view is zero.
    """
    pair = as_array(image, "`image`"), as_array(reference, "`reference`")
    for name, values in zip(("image", "reference"), pair, strict=True):
        if values.ndim != 2 or len(set(values.shape)) != 1 or values.dtype.kind not in "buif":
            raise InputError(
                f"`{name}` must be a square array of real numbers, such as `result.image` or one slice of a volume, "
                f"not {values.dtype} of shape {values.shape}."
            )
        if not np.isfinite(values).all():
            raise InputError(f"`{name}` has NaN or infinite pixels. Replace them, for example with numpy.nan_to_num.")
    moving, fixed = (values.astype(float) for values in pair)
    if moving.shape != fixed.shape:
        raise InputError(f"The image is {moving.shape} and the reference {fixed.shape}. Resample one to the other.")
    if not fixed.any():
        raise InputError("`reference` is zero everywhere, so there is nothing to align with. Give a picture.")
    # The search compares values, and expects an object that is brighter than its ground.
    scale, fixed_scale = (math.copysign(np.linalg.norm(each) or 1, each.sum()) for each in (moving, fixed))
    return scale * align_image(moving / scale, fixed / fixed_scale)


def aligned_psnr(image: ArrayLike, truth: ArrayLike) -> float:
    """The PSNR in dB of `image` at its best pose. Values are not rescaled."""
    return psnr(align_image(image, truth), np.asarray(truth, float))


def psnr(image: Array, truth: Array) -> float:
    """In dB, with the truth's highest value as the peak. It is finite even for a perfect copy, as JSON needs."""
    error = np.mean(((image - truth) / truth.max()) ** 2)
    return -10 * math.log10(max(error, np.finfo(float).eps ** 2))


def correlation(image: Array, truth: Array) -> float:
    """Pearson's coefficient over all pixels; zero for a constant image."""
    return float(np.corrcoef(image.ravel(), truth.ravel())[0, 1]) if np.ptp(image) else 0.0


def ring_means(image: ArrayLike) -> Array:
    """`image` averaged over all rotations about its centre: what projections show when nothing is known of angles."""
    values = np.asarray(image, float)
    axis = np.arange(len(values)) - (len(values) - 1) / 2
    rings = np.unique(np.hypot(axis[:, None], axis).round().ravel(), return_inverse=True)[1]
    return (np.bincount(rings, values.ravel()) / np.bincount(rings))[rings].reshape(values.shape)


def align_image(image: ArrayLike, truth: ArrayLike) -> Array:
    """`image`, turned, mirrored if need be and moved to where it differs least from `truth`."""
    from scipy.ndimage import map_coordinates
    from scipy.optimize import least_squares

    image, truth = np.asarray(image, float), np.asarray(truth, float)
    if image.shape != truth.shape:
        raise InputError(f"The image is {image.shape} and the truth {truth.shape}. Give two of one size.")
    if not np.isfinite(image).all():
        raise InputError("The image has NaN or infinite pixels, so it cannot be scored.")
    size = len(truth)
    spline, (image_centre, truth_centre) = _oversampled_spline(image), (_centroid(image), _centroid(truth))
    axis = np.arange(size)
    offsets = axis + 1j * axis[:, None] - truth_centre

    def moved(pose: Array, mirror: bool, stride: int, order: int = 3) -> Array:
        """Points are column + i·row. A pose is a turn about the centroid and a shift away from it."""
        points = offsets[::stride, ::stride]
        points = (points.conj() if mirror else points) * np.exp(1j * pose[0]) + image_centre + complex(*pose[1:])
        return map_coordinates(
            spline, ZOOM * (np.stack([points.imag, points.real]) + 0.5), order=order, prefilter=False
        )

    def misfit(pose: Array, mirror: bool, stride: int, order: int = 3) -> Array:
        return ((moved(pose, mirror, stride, order) - truth[::stride, ::stride]) / truth.max()).ravel()

    def refine(pose: Array, mirror: bool, stride: int) -> tuple[float, bool, Array]:
        scale = (4 / size, 1, 1)
        fit = least_squares(misfit, pose, x_scale=scale, ftol=1e-4, gtol=1e-12, max_nfev=20, args=(mirror, stride))
        return fit.cost, mirror, fit.x

    stride = math.ceil(size / SEARCH_WIDTH)
    poses = np.outer(np.arange(SEARCH_TURNS) + 0.5, (2 * np.pi / SEARCH_TURNS, 0, 0))
    fits = []
    for mirror in (False, True):
        costs = np.array([np.square(misfit(pose, mirror, stride, order=0)).sum() for pose in poses])
        dips = np.flatnonzero((costs <= np.roll(costs, 1)) & (costs <= np.roll(costs, -1)))
        fits += [refine(poses[dip], mirror, stride) for dip in dips[costs[dips].argsort()[:CANDIDATES]]]
    # The subsampled costs rank near ties wrongly, so every pixel has its say among those.
    least = min(cost for cost, _, _ in fits)
    finalists = [refine(pose, mirror, 1) for cost, mirror, pose in fits if cost <= 1.3 * least]
    _, mirror, pose = min(finalists, key=lambda fit: fit[0])
    return moved(pose, mirror, 1)


def _oversampled_spline(image: Array) -> Array:
    """Spline coefficients of the band-limited image, from the outer edge of its first pixel to that of its last."""
    from scipy.ndimage import spline_filter

    period = len(image) | 1
    for _ in range(2):
        fine = np.fft.irfft(np.fft.rfft(image, period), ZOOM * period) * ZOOM
        image = fine[:, np.arange(ZOOM * image.shape[1] + 1) % (ZOOM * period) - ZOOM // 2].T
    return spline_filter(image)


def _centroid(image: Array) -> complex:
    weights = image.clip(0) + np.finfo(float).tiny
    axis = np.arange(len(image))
    return complex(np.average(axis, weights=weights.sum(0)), np.average(axis, weights=weights.sum(1)))
