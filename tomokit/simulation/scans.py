"""From an object to a noisy scan at random angles."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.geometry import Geometry
from tomokit.interfaces import Scan
from tomokit.reading import check_memory, read_picture
from tomokit.simulation.detection import FLAT_COUNT, LEAST_COUNT, Noise, add_wild_pixels, harden
from tomokit.simulation.distributions import Distribution, angle_density, centred_pmf, draw_angles, range_density
from tomokit.simulation.ellipsoids import Ellipsoids
from tomokit.simulation.forward import SAMPLES_PER_CHUNK, exact_geometry, sinogram
from tomokit.simulation.free import defocused, free_poses
from tomokit.simulation.phantoms import phantom
from tomokit.simulation.pictures import fit_picture
from tomokit.simulation.recipes import Recipe, resolve
from tomokit.simulation.specimens import SOLIDS
from tomokit.storage.dataset import check_destination, write_dataset
from tomokit.storage.particles import ANGSTROM, particle_files, write_particles
from tomokit.truth import COORDINATES, Truth

Subject = NDArray[np.float32] | Ellipsoids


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
    solid = subject if isinstance(subject, str) and subject in SOLIDS else None
    _check_memory(recipe, bool(solid))
    recipe.check(solid)
    if output is not None:
        check_destination(Path(output), [path for path in (source, subject) if isinstance(path, str | Path)], force)
        for path in particle_files(Path(output)) if recipe.defocus and not force else ():
            if path.exists():
                raise InputError(f"{path} exists. Choose another -o, or replace it with --force.")
    simulation = _scan(SOLIDS[solid](recipe) if solid else _image(subject, recipe), recipe)
    if output is not None:
        write_dataset(output, *simulation)
        if recipe.defocus:
            write_particles(Path(output), simulation.scan)
    return simulation


def _scan(subject: Subject, recipe: Recipe) -> Simulation:
    # A stream for each purpose, so that adding an effect changes neither the angles nor the other effects.
    angle_rng, shift_rng, outlier_rng, *detector_rngs, pose_rng, scale_rng = np.random.default_rng(recipe.seed).spawn(8)
    recorded, angles, pmf = _angles(recipe, angle_rng)
    poses: dict[str, Any] = {}
    if recipe.jitter or recipe.axis_offset:
        poses["across"] = recipe.axis_offset + shift_rng.uniform(-recipe.jitter, recipe.jitter, recipe.count)
    if recipe.magnification_spread:
        poses["scales"] = scale_rng.lognormal(0, recipe.magnification_spread, recipe.count)
    if isinstance(subject, Ellipsoids):
        poses["down"] = recipe.vertical_jitter * pose_rng.uniform(-1, 1, recipe.count)
        slants, poses["nods"] = np.radians(recipe.wobble_degrees) * pose_rng.normal(size=(2, recipe.count))
        poses["slants"] = np.radians(recipe.slant_degrees) + slants
        poses["nods"] += np.radians(recipe.lean_degrees)
        if recipe.motion:
            angles, poses["slants"], poses["nods"] = free_poses(recipe.motion, recipe.count, pose_rng)
            pmf = np.full(len(pmf), 1 / len(pmf))

    frames = _frames(subject, exact_geometry(angles, recipe.source_distance, **poses), recipe)
    pixel = recipe.pixel_angstroms * ANGSTROM
    ctf = defocused(frames, recipe.defocus * 1e-6, pixel, pose_rng) if recipe.defocus else None
    rows = frames.reshape(-1, frames.shape[2])
    chunks = np.array_split(rows, rows.size // SAMPLES_PER_CHUNK + 1)
    gain = np.float32(_absorb(chunks, recipe))
    peak, sigma = float(rows.max()), math.sqrt(_variance(chunks) / recipe.snr)
    angles[_spoil(frames, subject, recipe, outlier_rng)] = np.nan
    flats = _detect(chunks, frames.shape[1], recipe, peak, sigma, *detector_rngs)

    scan = Scan(frames=frames, flats=flats, angles=recorded, sigma=None if recipe.photons else sigma, simulated=True)
    scan = replace(scan, angles=None if recipe.motion else recorded, ctf=ctf, pixel_size=None if ctf is None else pixel)
    known = {field: poses[name] for name, field in COORDINATES.items() if name in poses}
    if isinstance(subject, Ellipsoids):
        known["volume"] = subject.volume(frames.shape[1], recipe.size) * gain
        image = known["volume"][frames.shape[1] // 2].copy()
    else:
        image = subject * gain
    return Simulation(scan, Truth(image, angles, pmf, **known, source_distance=recipe.source_distance))


def _frames(subject: Subject, geometry: Geometry, recipe: Recipe) -> NDArray[np.float32]:
    """(L, rows, width): the line integrals."""
    if isinstance(subject, Ellipsoids):
        return subject.frames(geometry, (recipe.height, recipe.width))
    return sinogram(subject, geometry, recipe.width, recipe.axis_offset)[:, None]


def _angles(recipe: Recipe, rng: np.random.Generator) -> tuple[NDArray[np.float64], ...]:
    """The angles that the scan records, the true ones, and their PMF."""
    if recipe.tilt_degrees:
        reach = math.radians(recipe.tilt_degrees)
        density, recorded = range_density(reach), np.linspace(-reach, reach, recipe.count)
    else:
        density = angle_density(recipe.distribution, recipe.turn == "half", rng)
        recorded = draw_angles(density, recipe.count, rng)
    errors = rng.normal(0, math.radians(recipe.angle_error_degrees), recipe.count)
    # A tiny negative angle would wrap to exactly 2π; the second modulo takes that to 0.
    return recorded, (recorded + errors) % math.tau % math.tau, centred_pmf(density)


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
    chunks: list[NDArray[np.float32]],
    rows: int,
    recipe: Recipe,
    peak: float,
    sigma: float,
    *streams: np.random.Generator,
) -> NDArray[np.float32] | None:
    """Turn line integrals of at most `peak` into the detector's readings, in place, and give any flats."""
    noise_rng, photon_rng, wild_rng = streams
    width, photons = recipe.width, recipe.photons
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
    return noise.counts(np.full((FLAT_COUNT, rows, width), photons), photon_rng).astype(np.float32)


def _check_memory(recipe: Recipe, solid: bool) -> None:
    width, rows = recipe.width, recipe.height if solid else 1
    what = f"A scan of {recipe.count:,} projections of width {width}"
    volume_and_flats = solid * rows * (8 * recipe.size**2 + 24 * FLAT_COUNT * width * bool(recipe.photons))
    check_memory(recipe.count * (4 * rows * width + 40) + volume_and_flats, what, "Lower --count or --size.")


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


def _spoil(
    frames: NDArray[np.float32], subject: Subject, recipe: Recipe, rng: np.random.Generator
) -> NDArray[np.int64]:
    """Make a share of the frames outliers, in place, and say which: a third blank, the rest of another object."""
    spoilt = rng.choice(recipe.count, round(recipe.outliers * recipe.count), replace=False)
    if len(spoilt):
        seed, angles = int(rng.integers(2**32)), rng.uniform(0, 2 * np.pi, len(spoilt))
        solid = isinstance(subject, Ellipsoids)
        other = Ellipsoids.random(recipe.size, seed) if solid else phantom("random", recipe.size, seed)
        foreign = _frames(other, exact_geometry(angles, recipe.source_distance, across=recipe.axis_offset), recipe)
        # Of the same mass, so that a sum alone does not give them away.
        frames[spoilt] = foreign * (frames.mean(dtype=float) / foreign.mean(dtype=float))
        frames[spoilt[::3]] = 0
    return spoilt
