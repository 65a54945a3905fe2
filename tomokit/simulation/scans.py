"""From an object to a noisy scan at random angles."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.interfaces import Scan
from tomokit.reading import check_memory, read_picture
from tomokit.simulation.detection import FLAT_COUNT, LEAST_COUNT, Noise, add_wild_pixels, harden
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
    source: str | Path | Mapping[str, Any] | NDArray[Any] = "demo",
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
    A recipe may be a dictionary with the keys of a recipe's file, such as `object` and `fan_degrees`.
    """
    given: dict[str, Any] = {"size": size, "count": count, "snr": snr, "seed": seed}
    given |= {"distribution": distribution, "turn": turn, "jitter": jitter, "outliers": outliers}
    subject, filed = resolve(source) if isinstance(source, str | Path | Mapping) else (source, {})
    recipe = Recipe.parse(filed | {key: value for key, value in given.items() if value is not None}, "simulate")
    _check_memory(recipe)
    recipe.check()
    if output is not None:
        check_destination(Path(output), [path for path in (source, subject) if isinstance(path, str | Path)], force)
    simulation = _scan(_image(subject, recipe), recipe)
    if output is not None:
        write_dataset(output, *simulation)
    return simulation


def _scan(image: NDArray[np.float32], recipe: Recipe) -> Simulation:
    # A stream for each purpose, so that adding an effect changes neither the angles nor the other effects.
    angle_rng, shift_rng, outlier_rng, noise_rng, photon_rng, wild_rng = np.random.default_rng(recipe.seed).spawn(6)
    density = angle_density(recipe.distribution, recipe.turn == "half", angle_rng)
    angles = draw_angles(density, recipe.count, angle_rng)
    shifts = shift_rng.uniform(-recipe.jitter, recipe.jitter, recipe.count) if recipe.jitter else None

    projections = project(image, angles, shifts, recipe.geometry)
    chunks = np.array_split(projections, projections.size // SAMPLES_PER_CHUNK + 1)
    gain = _absorb(chunks, recipe)
    peak, sigma = float(projections.max()), math.sqrt(_variance(chunks) / recipe.snr)
    true_angles = angles.copy()
    true_angles[_spoil(projections, recipe, outlier_rng)] = np.nan
    flats = _detect(chunks, recipe, peak, sigma, noise_rng, photon_rng, wild_rng)

    scan = Scan(frames=projections[:, None], flats=flats, angles=angles, sigma=None if recipe.photons else sigma)
    if recipe.axis_offset:
        shifts = np.full(recipe.count, recipe.axis_offset) + (0 if shifts is None else shifts)
    return Simulation(scan, Truth(image * np.float32(gain), true_angles, centred_pmf(density), shifts))


def _absorb(chunks: list[NDArray[np.float32]], recipe: Recipe) -> float:
    """Harden line integrals in place. For photons they become attenuations too: the result is the factor used."""
    if not (recipe.hardening or recipe.photons):
        return 1.0
    peak = max(float(chunk.max()) for chunk in chunks)
    if peak <= 0:
        raise InputError("The detector sees nothing of the object. Raise detector_width or count.")
    gain = recipe.attenuation / peak
    for chunk in chunks:
        chunk[:] = harden(gain * chunk, recipe.hardening) / (1 if recipe.photons else gain)
    return gain if recipe.photons else 1.0


def _detect(
    chunks: list[NDArray[np.float32]], recipe: Recipe, peak: float, sigma: float, *streams: np.random.Generator
) -> NDArray[np.float32] | None:
    """Turn line integrals of at most `peak` into the detector's readings, in place, and give any flats."""
    noise_rng, photon_rng, wild_rng = streams
    width, photons = recipe.geometry.width, recipe.photons
    noise = Noise(width, recipe.noise_blur)
    for chunk in chunks:
        chunk += np.linspace(0, recipe.background_slope * peak, width)
        if sigma:
            chunk += sigma * noise.gaussian(chunk.shape, noise_rng)
        if photons:
            # The bound only keeps absurd Gaussian noise from asking for more photons than can be drawn.
            chunk[:] = noise.counts(photons * np.exp(-chunk.astype(float).clip(-20)), photon_rng)
        if recipe.wild_pixels:
            add_wild_pixels(chunk, recipe.wild_pixels, photons or peak, wild_rng)
        if photons and recipe.logarithm:
            chunk[:] = -np.log(chunk.clip(LEAST_COUNT) / photons)
    if not photons or recipe.logarithm:
        return None
    return noise.counts(np.full((FLAT_COUNT, 1, width), photons), photon_rng).astype(np.float32)


def _check_memory(recipe: Recipe) -> None:
    width = recipe.geometry.width
    what = f"A scan of {recipe.count:,} projections of width {width}"
    check_memory(recipe.count * (4 * width + 40), what, "Lower --count or --size.")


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


def _spoil(projections: NDArray[np.float32], recipe: Recipe, rng: np.random.Generator) -> NDArray[np.int64]:
    """Make a share of the rows outliers, in place, and say which: a third blank, the rest of another object."""
    rows = rng.choice(recipe.count, round(recipe.outliers * recipe.count), replace=False)
    if len(rows):
        other = phantom("random", recipe.size, int(rng.integers(2**32)))
        foreign = project(other, rng.uniform(0, 2 * np.pi, len(rows)), geometry=recipe.geometry)
        # Of the same mass, so that a sum alone does not give them away.
        projections[rows] = foreign * (projections.mean(dtype=float) / foreign.mean(dtype=float))
        projections[rows[::3]] = 0
    return rows
