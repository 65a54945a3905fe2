"""From an object to a noisy scan at random angles."""

import math
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.interfaces import Scan
from tomokit.reading import check_memory, read_picture
from tomokit.simulation.distributions import Distribution, angle_density, centred_pmf, draw_angles
from tomokit.simulation.forward import SAMPLES_PER_CHUNK, project
from tomokit.simulation.phantoms import phantom
from tomokit.simulation.pictures import fit_picture
from tomokit.simulation.recipes import Recipe, resolve
from tomokit.storage.dataset import check_destination, write_dataset
from tomokit.truth import Truth


class Simulation(NamedTuple):
    """A scan and its answer."""

    scan: Scan
    truth: Truth


def simulate(
    source: str | Path | NDArray[Any] = "demo",
    *,
    size: int | None = None,
    count: int | None = None,
    snr: float | None = None,
    seed: int | None = None,
    distribution: Distribution | None = None,
    turn: Literal["half", "full"] | None = None,
    jitter: float | None = None,
    outliers: float | None = None,
    output: str | Path | None = None,
    force: bool = False,
) -> Simulation:
    """Scan a phantom, a recipe, a picture file or a 2D array, and save the dataset if there is an `output`.

    The arguments are the flags of `tomokit simulate`. One that is None comes from the recipe, or has its default.
    """
    given: dict[str, Any] = {"size": size, "count": count, "snr": snr, "seed": seed}
    given |= {"distribution": distribution, "turn": turn, "jitter": jitter, "outliers": outliers}
    subject, filed = resolve(source) if isinstance(source, str | Path) else (source, {})
    recipe = Recipe.parse(filed | {key: value for key, value in given.items() if value is not None}, "simulate")
    _check_size(recipe)
    if output is not None:
        check_destination(Path(output), [path for path in (source, subject) if isinstance(path, str | Path)], force)
    simulation = _scan(_image(subject, recipe), recipe)
    if output is not None:
        write_dataset(output, *simulation)
    return simulation


def _scan(image: NDArray[np.float32], recipe: Recipe) -> Simulation:
    # A stream for each purpose, so that adding jitter or outliers changes neither angles nor noise.
    angle_rng, shift_rng, outlier_rng, noise_rng = np.random.default_rng(recipe.seed).spawn(4)
    density = angle_density(recipe.distribution, recipe.turn == "half", angle_rng)
    angles = draw_angles(density, recipe.count, angle_rng)
    shifts = shift_rng.uniform(-recipe.jitter, recipe.jitter, recipe.count) if recipe.jitter else None

    projections = project(image, angles, shifts)
    chunks = np.array_split(projections, projections.size // SAMPLES_PER_CHUNK + 1)
    sigma = math.sqrt(_variance(chunks) / recipe.snr)
    true_angles = angles.copy()
    true_angles[_spoil(projections, recipe.outliers, outlier_rng)] = np.nan
    if sigma:
        for chunk in chunks:
            chunk += sigma * noise_rng.standard_normal(chunk.shape, np.float32)

    scan = Scan(frames=projections[:, None], angles=angles, sigma=sigma)
    return Simulation(scan, Truth(image, true_angles, centred_pmf(density), shifts))


def _check_size(recipe: Recipe) -> None:
    what = f"A scan of {recipe.count:,} projections of width {recipe.size}"
    check_memory(recipe.count * (4 * recipe.size + 40), what, "Lower --count or --size.")
    if recipe.jitter > recipe.size / 2:
        raise InputError(f"A jitter of {recipe.jitter:g} pixels moves the object off the detector. Lower --jitter.")


def _image(subject: str | Path | NDArray[Any], recipe: Recipe) -> NDArray[np.float32]:
    if isinstance(subject, str):
        return phantom(subject, recipe.size, recipe.seed)
    if isinstance(subject, Path):
        return fit_picture(read_picture(subject), recipe.size)
    return fit_picture(subject, recipe.size)


def _variance(chunks: list[NDArray[np.float32]]) -> float:
    count = sum(chunk.size for chunk in chunks)
    mean = sum(chunk.sum(dtype=float) for chunk in chunks) / count
    return float(sum(np.square(chunk - mean).sum(dtype=float) for chunk in chunks) / count)


def _spoil(projections: NDArray[np.float32], share: float, rng: np.random.Generator) -> NDArray[np.int64]:
    """Make a share of the rows outliers, in place, and say which: a third blank, the rest of another object."""
    count, size = projections.shape
    rows = rng.choice(count, round(share * count), replace=False)
    if len(rows):
        foreign = project(phantom("random", size, int(rng.integers(2**32))), rng.uniform(0, 2 * np.pi, len(rows)))
        # Of the same mass, so that a sum alone does not give them away.
        projections[rows] = foreign * (projections.mean(dtype=float) / foreign.mean(dtype=float))
        projections[rows[::3]] = 0
    return rows
