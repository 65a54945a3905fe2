import numpy as np
import pytest
from scipy import ndimage

import tomokit
from tomokit_filament.simulation import simulate_filament

SMALL = {"box": 56, "pixel_size": 5.0, "crossover": 600.0}


@pytest.fixture(scope="session")
def small(seed):
    """Makes a filament that is quick to solve."""
    return lambda offset=0, **changes: simulate_filament(**SMALL | {"count": 16, "seed": seed + offset} | changes)


@pytest.fixture(scope="session")
def correlation():
    """Pearson's r between two cross-sections about their centroids, at the best turn and mirroring."""

    def rings(image):
        radii, angles = np.arange(0.25, len(image) * 0.3, 0.5)[:, None], np.linspace(0, 2 * np.pi, 360, endpoint=False)
        row, column = ndimage.center_of_mass(image.clip(0.1 * image.max()) - 0.1 * image.max())
        polar = ndimage.map_coordinates(image, [row + radii * np.sin(angles), column + radii * np.cos(angles)])
        polar = (polar - np.average(polar.mean(1), weights=radii[:, 0])) * np.sqrt(radii)
        return np.fft.fft(polar / np.linalg.norm(polar))

    def correlate(image, truth):
        first, second = rings(image), rings(truth)
        return max(np.fft.ifft((first * other).sum(0)).real.max() for other in (second, second.conj()))

    return correlate


@pytest.fixture(scope="session")
def solved(small, tmp_path_factory, seed):
    """A filament along y with two junk classes and an empty one, and the folder and result of a run on its files."""
    filament, folder = small(count=20, junk=2, direction=90), tmp_path_factory.mktemp("filament")
    filament.frames[3] = 0
    options = {"hand": "right", "rise": 4.8}
    result = tomokit.reconstruct(
        filament.save(folder), filament=True, seed=seed, options=options, output=folder / "run"
    )
    return filament, folder / "run", result
