"""Objects that turn freely, and the electron microscope that shows them."""

import math
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from tomokit.geometry import Geometry

FreeMotion = Literal["tumbling", "random"]

STEP, MEMORY = (
    math.radians(5),
    20,
)  # A tumbling object's typical turn in each frame, and the frames that its spin lasts.
VOLTS, SPHERICAL_ABERRATION, AMPLITUDE_CONTRAST = 3e5, 2.7e-3, 0.1
WAVELENGTH = 1.96875e-12  # Of electrons at that voltage.
DEFOCUS_SPREAD, ASTIGMATISM = 0.4, 0.03  # As shares of the mean defocus.
CHUNK = 256


def free_poses(motion: FreeMotion, count: int, rng: np.random.Generator) -> tuple[NDArray[np.float64], ...]:
    """The angles, slants and nods of a smooth path whose axis goes everywhere, or of independent rotations."""
    turns = Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix()
    if motion == "tumbling":
        spins = gaussian_filter1d(rng.normal(size=(count, 3)), MEMORY, axis=0)
        steps = Rotation.from_rotvec(spins * (STEP / np.linalg.norm(spins, axis=1).mean())).as_matrix()
        for frame in range(1, count):
            turns[frame] = steps[frame] @ turns[frame - 1]
    geometry = Geometry(torch.from_numpy(turns), torch.zeros(count, 2), torch.ones(count))
    return geometry.angles.numpy(), geometry.slants.numpy(), geometry.nods.numpy()


def defocused(
    frames: NDArray[np.float32], defocus: float, pixel: float, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Give each frame a contrast transfer function of its own, in place, and return `Scan.ctf`. Lengths are metres."""
    count = len(frames)
    first = defocus * (1 + DEFOCUS_SPREAD * rng.uniform(-1, 1, count))
    second, azimuth = first - defocus * ASTIGMATISM * rng.random(count), math.pi * rng.random(count)
    down, right = np.fft.fftfreq(frames.shape[1], pixel)[:, None], np.fft.rfftfreq(frames.shape[2], pixel)
    squares, directions = down**2 + right**2, np.arctan2(down, right)
    for start in range(0, count, CHUNK):
        some = slice(start, start + CHUNK)
        along = np.cos(directions - azimuth[some, None, None]) ** 2
        defoci = first[some, None, None] * along + second[some, None, None] * (1 - along)
        phases = math.pi * WAVELENGTH * squares * (defoci - SPHERICAL_ABERRATION * WAVELENGTH**2 * squares / 2)
        transfer = math.sqrt(1 - AMPLITUDE_CONTRAST**2) * np.sin(phases) + AMPLITUDE_CONTRAST * np.cos(phases)
        frames[some] = np.fft.irfft2(np.fft.rfft2(frames[some]) * transfer, frames.shape[1:])
    shared = np.tile([VOLTS, SPHERICAL_ABERRATION, AMPLITUDE_CONTRAST, 0], (count, 1))
    return np.column_stack([first, second, azimuth, shared])
