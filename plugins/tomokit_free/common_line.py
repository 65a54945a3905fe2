"""Whether frames share no axis.

Views about an axis that stands across the beam have a common line: the same sums across that axis, and so the same
spectrum along it. Free motion is claimed only for a whole object of steady mass whose every line changes. If one
line changes only a little, which a wobble or refraction can cause too, a short search decides.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomokit import Monitor, Scan
from tomokit_free.spectra import SMALLEST, Pictures, Spectra

FRAMES, PIXELS = 48, 96  # No more are read.
FEWEST, WIDEST = 40, 2  # Frames, and the ratio of their sides.
RIM = 0.05  # The most that any edge may hold, as a share of the object's peak.
STEADY_MASS = 0.05
DIRECTIONS, CYCLES = (
    90,
    (0.25, 0.375, 0.5, 0.625),
)  # The cycles are counted per standard deviation of the object's mass.
PAIRS = 0.3  # The quantile of the differences between frames. A low one ignores strays, and a second object.
SIGNAL = 1.0  # The usual line must change by so much more than the noise.
CHANGE = (
    1e-4  # And by this share of the squared mass. In a rounder object, any flaw of the frames outweighs its turning.
)

# How much the steadiest line changes against the usual. A wobble of 3° gives up to 0.08, and a lean of 20° over 0.5.
DRIFTING, JUMPING, PLAIN = 0.04, 0.12, 0.4
TRIAL_FRAMES, TRIAL_VOXELS, TRIAL_EFFORT = 200, 30, 0.3
DEPARTURE = math.radians(6)  # From one axis across the beam. Up to here, the solvers for an axis follow.


def lack_of_axis(scan: Scan) -> str | None:
    if scan.ctf is not None:
        return "the input lists particles, each with its defocus"
    count, rows, columns = scan.frames.shape
    recorded = None if scan.simulated else scan.angles, scan.source_distance, scan.axis_slant, scan.axis_nod
    is_mounted = any(each is not None for each in recorded)
    if is_mounted or count < FEWEST or min(rows, columns) < max(SMALLEST, max(rows, columns) / WIDEST):
        return None
    step = math.ceil(max(rows, columns) / PIXELS)
    frames = Pictures(_thinned(scan, FRAMES, step)).sample().astype(float)
    if not _is_whole(frames):
        return None
    change, drifts = least_change(frames)
    if change > PLAIN or (change > (DRIFTING if drifts else JUMPING) and _departure(scan, step) > DEPARTURE):
        return "the frames share no axis that stands across the beam"
    return None


def least_change(frames: NDArray[np.float64]) -> tuple[float, bool]:
    """How much the steadiest line of the spectra changes against the usual, and whether it drifts rather than jumps.

    The change is zero if noise hides it.
    """
    frames = frames[frames.sum((1, 2)) > 0]
    frames = frames / frames.sum((1, 2), keepdims=True)
    down, right = np.arange(frames.shape[1]), np.arange(frames.shape[2])
    profiles = (frames.sum(2), down), (frames.sum(1), right)
    deviation = math.sqrt(max(1, np.median([sums @ places**2 - (sums @ places) ** 2 for sums, places in profiles])))
    waves = np.outer(np.exp(1j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS), CYCLES).ravel() * (math.tau / deviation)
    rows, columns = np.exp(1j * np.outer(down, waves.imag)), np.exp(1j * np.outer(right, waves.real))
    spectra = np.abs(((frames @ columns) * rows).sum(1)).reshape(len(frames), DIRECTIONS, -1)
    first, second = np.triu_indices(len(frames), 1)
    squares = (spectra[first] - spectra[second]) ** 2
    usual = squares.mean((0, 1)) + 1e-30
    differences = (squares / usual).mean(2)
    changes = np.quantile(differences, PAIRS, axis=0)
    # The noise is judged from the rim, as if it were white.
    variance = np.mean([np.diff(edge).var() / 2 for edge in _edges(frames)]) * frames[0].size
    noise = np.mean(variance / usual) / 2
    if np.median(changes) < (1 + SIGNAL) * noise or usual.mean() < CHANGE:
        return 0.0, False
    steadiest = differences[:, changes.argmin()]
    drifts = np.median(steadiest[second == first + 1]) < np.median(steadiest) / 2
    return float((changes.min() - noise) / (np.median(changes) - noise)), bool(drifts)


def _thinned(scan: Scan, count: int, step: int) -> Scan:
    flats, darks = (None if each is None else each[:, ::step, ::step] for each in (scan.flats, scan.darks))
    frames = scan.frames[:: math.ceil(scan.frames.shape[0] / count), ::step, ::step]
    return replace(scan, frames=frames, flats=flats, darks=darks)


def _departure(scan: Scan, step: int) -> float:
    """The typical angle between the object's mean axis and one line across the beam. Zero if no poses are found."""
    import torch

    from tomokit_free import motions, search
    from tomokit_free.context import Context
    from tomokit_free.survey import Survey

    context = Context(torch.Generator().manual_seed(0), Monitor(), TRIAL_EFFORT)
    with torch.no_grad():
        survey = Survey.of(Spectra(_thinned(scan, TRIAL_FRAMES, step), TRIAL_VOXELS, torch.device("cpu")), None)
        start, agreement = search.first_map(context, survey, None)
        rotations = start.poses.rotations
    seen, axis = motions.mean_axis(rotations, start.weights)
    across = torch.nn.functional.normalize(seen * seen.new_tensor([1, 0, 1]), dim=0)
    return float((rotations @ axis @ across).clamp(-1, 1).acos().median()) * (agreement >= search.AGREEING)


def _edges(frames: NDArray[np.float64]) -> list[NDArray[np.float64]]:
    return [frames[:, 0], frames[:, -1], frames[:, :, 0], frames[:, :, -1]]


def _is_whole(frames: NDArray[np.float64]) -> bool:
    mean, masses = frames.mean(0, keepdims=True), frames.sum((1, 2))
    rim = max(abs(part.mean()) for edge in _edges(mean) for part in np.array_split(edge[0], 5))
    return bool(
        rim < RIM * mean.max() and np.median(np.abs(masses - np.median(masses))) < STEADY_MASS * np.median(masses)
    )
