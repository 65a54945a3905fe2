"""Class averages of a made-up filament, to try `--filament` on. Lengths are in ångströms."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomokit import Scan
from tomokit_filament.options import ANGSTROM

__all__ = ["SimulatedFilament", "simulate_filament"]

SHEETS, RESIDUE, SIDE_CHAIN, BLUR = 11.0, 3.5, 2.5, 2.4  # Between strands; along one; out from it; an atom's σ.
WAVELENGTH, AMPLITUDE_CONTRAST = 0.0197, 0.1  # Of electrons at 300 kV.


@dataclass(frozen=True)
class SimulatedFilament:
    frames: NDArray[np.float32]
    """(count + junk, box, box): the class averages, with the junk last."""

    image: NDArray[np.float32]
    """(box, box): the cross-section."""

    pixel_size: float
    crossover: float

    @property
    def scan(self) -> Scan:
        return Scan(frames=self.frames, axes="theta:y:x", pixel_size=self.pixel_size * ANGSTROM)

    def save(self, folder: str | Path) -> Path:
        """Write classes.mrcs, and classes.star whose path is returned."""
        import mrcfile

        Path(folder).mkdir(parents=True, exist_ok=True)
        with mrcfile.new(Path(folder, "classes.mrcs"), self.frames, overwrite=True) as file:
            file.set_image_stack()
            file.voxel_size = self.pixel_size
        names = [f"{number:06d}@classes.mrcs" for number in range(1, len(self.frames) + 1)]
        (star := Path(folder, "classes.star")).write_text(
            "\n".join(["data_", "", "loop_", "_rlnReferenceImage #1", *names, ""])
        )
        return star


def simulate_filament(
    *,
    count: int = 24,
    box: int = 96,
    pixel_size: float = 3.0,
    crossover: float = 800.0,
    symmetry: int = 1,
    snr: float = 8.0,
    shift: float = 6.0,
    roll: float = 2.0,
    smear: float = 0.0,
    junk: int = 0,
    defocus: float = 0.0,
    direction: float = 0.0,
    seed: int = 0,
) -> SimulatedFilament:
    """A random fold, seen from `count` random angles within a circular mask.

    Each filament lies within `shift` of the centre and within `roll` degrees of `direction`, which is 0 along x and 90
    along y. A class mixes views, with a deviation of up to `smear` degrees. A `junk` class shows two filaments that
    cross. A `defocus`, such as 15,000, leaves a dark halo.
    """
    rng = np.random.default_rng(seed)
    atoms = _fold(rng, symmetry)
    places = (np.arange(2 * box) - (2 * box - 1) / 2) * pixel_size
    grid, inner = places + 1j * places[:, None], np.s_[box // 2 : box // 2 + box]
    grid += (box % 2) * (0.5 + 0.5j) * pixel_size
    angles, across = np.linspace(0, 2 * np.pi, 720, endpoint=False), np.arange(-160, 160.0)
    depths = (atoms * np.exp(-1j * angles[:, None])).real
    sinogram = np.stack([_blurred(across, view).sum(1) for view in depths])

    def view(turn: float) -> NDArray[Any]:
        turn += rng.uniform(-roll, roll) + 180 * rng.integers(2)
        local = grid * np.exp(-1j * np.radians(turn)) - 1j * rng.uniform(-shift, shift)
        where = (rng.uniform(0, 720) + 360 * local.real / crossover) % 720, (local.imag + 160).clip(0, 319)
        mixed = sinogram
        if smear:
            mixed = ndimage.gaussian_filter1d(sinogram, 2 * smear * rng.uniform(0.01, 1), 0, mode="wrap")
        return ndimage.map_coordinates(mixed, where, order=1, mode="grid-wrap")

    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * box, pixel_size)] * 2))
    # Averaging over many defoci, with the phases flipped, fills in all but the transfer's first rise.
    phases = np.pi * WAVELENGTH * defocus * frequencies**2 + AMPLITUDE_CONTRAST
    transfer = np.sin(phases.clip(max=np.pi / 2)) if defocus else 1
    mask = ((box * pixel_size * 0.48 - abs(grid[inner, inner])) / (3 * pixel_size)).clip(0, 1)
    frames = []
    for index in range(count + junk):
        picture = view(direction) if index < count else 0.7 * (view(direction) + view(direction + rng.uniform(30, 150)))
        picture = np.fft.ifft2(np.fft.fft2(picture) * transfer).real[inner, inner]
        noise = ndimage.gaussian_filter(rng.normal(size=picture.shape), 0.5)
        noise *= picture.std() / noise.std() / np.sqrt(snr) * rng.uniform(0.8, 1.25)
        frames.append(mask * rng.uniform(0.9, 1.1) * (picture + noise))
    rows, columns = (_blurred(grid[0, inner].real, at) for at in (-atoms.imag, atoms.real))
    image = rows @ columns.T * pixel_size / (np.sqrt(2 * np.pi) * BLUR)
    return SimulatedFilament(np.array(frames, np.float32), image.astype(np.float32), pixel_size, crossover)


def _blurred(places: NDArray[Any], atoms: NDArray[Any]) -> NDArray[Any]:
    """(places, atoms): each atom's Gaussian along one line."""
    return np.exp(-((places[:, None] - atoms) ** 2) / (2 * BLUR**2))


def _fold(rng: np.random.Generator, symmetry: int) -> NDArray[np.complex128]:
    """Atoms x + iy about their centroid: a walk on a lattice that meets neither itself nor its copies, smoothed."""
    turns, steps = np.exp(2j * np.pi * np.arange(symmetry) / symmetry), SHEETS * np.exp(1j * np.pi * np.arange(6) / 3)
    length, walk = max(12, 30 // symmetry), list[complex]()
    while len(walk) < length:
        if not walk:
            walk, heading = [complex(*rng.uniform(8, 25, 2))], rng.integers(6)
        taken = np.outer(walk, turns).ravel()
        bends = [
            bend for bend in (0, 0, 0, 1, 1, -1, -1) if _is_free(walk[-1] + steps[(heading + bend) % 6], taken, turns)
        ]
        if bends:
            heading += rng.choice(bends)
        walk = [*walk, walk[-1] + steps[heading % 6]] if bends else []
    chain = np.interp(np.arange(0, length - 1, RESIDUE / SHEETS), np.arange(length), walk)
    chain = ndimage.gaussian_filter1d(chain, 1, mode="nearest")
    outwards = 1j * np.exp(1j * np.angle(np.gradient(chain))) * (-1) ** np.arange(len(chain))
    sides = chain + outwards * SIDE_CHAIN * rng.uniform(0, 1.6, len(chain))
    atoms = np.outer(np.concatenate([chain, sides]), turns).ravel()
    return atoms - atoms.mean()


def _is_free(place: complex, taken: NDArray[Any], turns: NDArray[Any]) -> bool:
    return abs(place) < 5 * SHEETS and abs(np.append(taken, place * turns[1:]) - place).min() > 0.9 * SHEETS
