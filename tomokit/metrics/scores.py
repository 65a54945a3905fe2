"""All the scores of a result."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.metrics.angles import angle_errors, pmf_distance
from tomokit.metrics.images import align_image, correlation, psnr
from tomokit.metrics.volumes import aligned_volume, rotation_errors
from tomokit.numerics import resample
from tomokit.reconstruction import Reconstruction
from tomokit.storage.dataset import read_truth
from tomokit.storage.earlier import Earlier, load_earlier
from tomokit.storage.result_file import read_result, result_path
from tomokit.truth import Truth


@dataclass(frozen=True)
class Scores:
    """How near a result is to the truth, each after alignment. With free motion, volumes and whole rotations count."""

    psnr: float
    """In dB, with the true image's highest value as the peak."""

    cc: float
    """The correlation coefficient of the two images."""

    d_tv: float
    """The total variation distance between the distributions of θ modulo π."""

    angle_median: float
    """The median angle error in degrees."""

    angle_p90: float
    """The 90th percentile of the angle error in degrees."""


def evaluate(result: Reconstruction | str | Path, truth: Truth | str | Path) -> Scores:
    """Score a result or a run's folder against a simulation's truth or its dataset."""
    if not (isinstance(result, str | Path) or hasattr(result, "angles")):
        raise InputError(f"`result` must be a Result or a run's folder, not of type {type(result).__name__}.")
    if not (isinstance(truth, str | Path) or hasattr(truth, "angles")):
        raise InputError(
            f"`truth` is of type {type(truth).__name__}, but the scores need true angles as well as an image. "
            "Give a simulation's `truth`, its dataset, or tomokit.Truth(image, angles, pmf)."
        )
    if isinstance(result, str | Path) and not result_path(result).exists():
        raise InputError(f"There is no result at {result}. Give the folder of a finished run.")
    found = load_earlier(result) if isinstance(result, str | Path) else result
    if found.angles is None or found.pmf is None:
        raise InputError(f"{result} holds no angles or no PMF. Give the folder of a finished run.")
    truth = read_truth(truth) if isinstance(truth, str | Path) else truth
    if getattr(found, "solver", None) == "free":
        return _of_free_motion(read_result(result) if isinstance(result, str | Path) else result, truth)

    order = getattr(found, "symmetry", 1)
    median, p90 = np.percentile(angle_errors(order * found.angles, order * np.asarray(truth.angles)) / order, (50, 90))
    image, target = on_the_truth(found, truth), np.asarray(truth.image, float)
    distance = pmf_distance(found.pmf, truth.pmf)
    return Scores(psnr(image, target), correlation(image, target), distance, float(median), float(p90))


def _of_free_motion(result: Reconstruction, truth: Truth) -> Scores:
    """Of the whole volumes and the whole rotations."""
    if truth.volume is None or result.volume is None or len(truth.angles) != len(result.angles):
        raise InputError("The truth is not of the stack that was run. Give the dataset of that simulation.")
    errors, turn = rotation_errors(*(each.geometry.rotations.double().numpy() for each in (result, truth)))
    target = truth.volume.astype(float)
    volume, (median, p90) = (
        aligned_volume(np.asarray(result.volume[:], float), target, turn),
        np.percentile(errors, (50, 90)),
    )
    distance = pmf_distance(result.pmf, truth.pmf)
    return Scores(psnr(volume, target), correlation(volume, target), distance, float(median), float(p90))


def on_the_truth(found: Reconstruction | Earlier, truth: Truth) -> NDArray[np.float64]:
    """The image on the truth's grid and in its frame. The truth's pixels are the detector's."""
    size = len(truth.image)
    field = (getattr(found, "instrument", None) or {}).get("field", size)
    inner = slice((field + size) // 2, (field + size) // 2 + size)
    return align_image(np.pad(_at_size(found.image, field), size)[inner, inner], truth.image)


def _at_size(image: NDArray[np.floating], size: int) -> NDArray[np.float64]:
    """The image of a run with `--size` on the truth's grid, with its values per length of the truth's pixels."""
    values = torch.from_numpy(np.array(image, float))
    return resample(resample(values, size).T, size).T.numpy() * (len(image) / size)
