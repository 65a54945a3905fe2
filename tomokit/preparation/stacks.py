"""Stacks: keeping the rows in place, and reducing them to a few layers that tell the angles apart."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.interfaces.stack import Stack
from tomokit.numerics import resample
from tomokit.preparation.framing import Frame
from tomokit.preparation.line_integrals import Block, LineIntegrals
from tomokit.preparation.options import PrepareOptions

FEWEST_ROWS = 16
"""Fewer rows show too little of the object's shape along the axis to align it by."""

LEAST_MOVEMENT = 0.05
"""In rows. Interpolating for less would only blur."""

SEARCHES = (0, 4, 8)
"""The steps of the alignment at which every whole number of rows is tried, as the common profile sharpens."""

JUMP_EVIDENCE = 30
"""Twice the log-likelihood that a jump must gain. That is over five standard deviations of white noise."""

MOST_FRAME_VALUES = 2**24
"""A stack with more values than this in its working frames has its angles found from the layers alone."""

MOST_BANDS = 256
"""More rows than this are first summed in bands, so that the time to mix them grows only linearly."""

FAINTEST_LAYER = 1e-3
"""A layer whose variation is below this share of the first one's is not worth its time."""


def steady_rows(scan: LineIntegrals, options: PrepareOptions) -> tuple[LineIntegrals, str]:
    """Undo movement along the axis. Turning leaves each row's mass alone, so the masses move only with the object."""
    if options.vertical == "off" or scan.shape[1] < FEWEST_ROWS:
        return scan, "Vertical movement: not looked for (vertical=on|off)."
    masses = scan.map(lambda block: block.mean(2, dtype=np.float64))
    masses /= np.abs(masses).max() or 1
    heights, places = np.zeros(len(masses)), np.arange(scan.shape[1])
    before = np.zeros(len(masses)) if scan.heights is None else scan.heights
    for step in range(15):  # Gauss-Newton, with each frame's level and gain free.
        sources = places + heights[:, None]
        aligned = rows_at(masses[..., None], sources)[..., 0]
        seen = np.abs(sources + before[:, None] - places.mean()) <= len(places) / 2
        mean = (aligned * (seen + 1e-6)).sum(0) / (seen + 1e-6).sum(0)
        if step in SEARCHES:
            heights = _after_jumps(masses, mean, heights)
        else:
            design = np.column_stack([np.ones_like(mean), mean, np.gradient(mean)])
            normal = np.linalg.pinv(np.einsum("lr,ri,rj->lij", seen, design, design), 1e-12, hermitian=True)
            steps = np.einsum("lj,lj->l", normal[:, 2], (seen * aligned) @ design)
            heights -= steps.clip(-scan.shape[1] / 8, scan.shape[1] / 8)
        heights -= np.median(heights)
    # The profile is moved and not the frames, whose noise that would smooth. One free number explains 1/rows of it.
    moved = rows_at(np.broadcast_to(mean[:, None], (*masses.shape, 1)), places - heights[:, None])[..., 0]
    gains = _misfit(masses, moved) < _misfit(masses, masses.mean(0)) * min(0.8, 1 - 6 / scan.shape[1])
    plain = heights.std() > LEAST_MOVEMENT and gains
    if options.vertical == "auto" and not plain:
        found = "none found" if scan.heights is None else "none found but the recorded one"
        return scan, f"Vertical movement: {found} (vertical=on)."
    heights += before
    decision = f"Vertical movement: undone, from {heights.min():+.2f} to {heights.max():+.2f} rows (vertical=off)."
    return replace(scan, heights=heights), decision


def _after_jumps(
    masses: NDArray[np.float64], profile: NDArray[np.float64], heights: NDArray[np.float64]
) -> NDArray[np.float64]:
    """`heights`, with each frame moved that fits the `profile` far better elsewhere. Small steps never get there."""
    rows = len(profile)
    lags = np.arange(-(rows // 3), rows // 3 + 1)
    misfits = np.empty((len(masses), len(lags)))
    for place, lag in enumerate(lags.tolist()):
        own, common = masses[:, max(0, lag) : rows + min(0, lag)], profile[max(0, -lag) : rows - max(0, lag)]
        # With the gain held, or a stretch with nothing in it would fit anywhere.
        misfits[:, place] = (own - common).var(1)
    present = np.where(np.abs(lags - heights[:, None]) < 1, misfits, np.inf).min(1)
    jumps = misfits.min(1) < present * min(0.5, np.exp(-JUMP_EVIDENCE / rows))
    return np.where(jumps & np.isfinite(present), lags[misfits.argmin(1)], heights)


def _misfit(masses: NDArray[np.floating], profiles: NDArray[np.floating]) -> float:
    """The squares that `profiles` leave unexplained, with each frame's level and gain free."""
    masses, profiles = (each - each.mean(-1, keepdims=True) for each in (masses, profiles))
    return float((masses**2).sum() - ((masses * profiles).sum(-1) ** 2 / ((profiles**2).sum(-1) + 1e-30)).sum())


def rows_at(block: NDArray[np.floating], places: NDArray[np.float64]) -> Block:
    """(L, rows, columns) at the fractional rows `places` (L, any), by Keys's cubic. The end rows continue."""
    whole = np.floor(places).astype(int)
    t = (places - whole).astype(np.float32)[..., None]
    weights = (-t * (1 - t) ** 2, 2 + t * t * (3 * t - 5), t * (1 + t * (4 - 3 * t)), t * t * (t - 1))
    frames = np.arange(len(block))[:, None]
    moved = np.zeros((*places.shape, block.shape[2]), np.float32)
    for tap, weight in enumerate(weights, -1):
        moved += weight / 2 * block[frames, (whole + tap).clip(0, block.shape[1] - 1)]
    return moved


def mixtures(scan: LineIntegrals, frame: Frame, sigma: float, most: int) -> NDArray[np.float32]:
    """(layers, rows): the orthonormal mixtures of rows that change most from view to view.

    A mixture of sinograms is the sinogram of the same mixture of slices, and orthonormal ones keep the noise white.
    """
    sampled, bands = scan.sampled(), np.arange(0, scan.shape[1], -(-scan.shape[1] // MOST_BANDS))
    rows, heights = len(bands), np.diff([*bands, scan.shape[1]])
    norms = np.sqrt(heights, dtype=np.float32)
    products, total = np.zeros((rows, rows)), np.zeros((rows, frame.width))
    for place, block in scan.blocks(sampled):
        lines = frame(np.add.reduceat(block, bands, 1) / norms[:, None], sampled[place]).astype(np.float64)
        products += np.tensordot(lines, lines, ([0, 2], [0, 2]))
        total += lines.sum(0)
    samples = (len(sampled) - 1) * frame.width
    variances, vectors = np.linalg.eigh((products - total @ total.T / len(sampled)) / samples)
    noise_edge = sigma**2 / frame.step * (1 + np.sqrt(rows / samples)) ** 2  # Marchenko and Pastur's.
    significant = np.sum(variances > max(1.2 * noise_edge, FAINTEST_LAYER * variances[-1]))
    chosen = vectors.T[::-1][: np.clip(significant, 1, most)]
    chosen = chosen * np.copysign(1, chosen @ total.sum(1))[:, None]
    return np.repeat(chosen / norms, heights, 1).astype(np.float32)


def has_whole_frames(scan: LineIntegrals, frame: Frame) -> bool:
    count, rows = scan.shape[0], round(scan.shape[1] / frame.step)
    return not frame.fade and min(rows, frame.width) >= FEWEST_ROWS and count * rows * frame.width <= MOST_FRAME_VALUES


def whole_frames(scan: LineIntegrals, frame: Frame, weights: NDArray[np.float32], central: bool) -> Stack:
    """The frames in the working frame, with their rows binned like their columns. `weights` make the layers."""
    count, height, _ = scan.shape
    rows = round(height / frame.step)
    binning = resample(torch.eye(height), rows).numpy() * np.float32(np.sqrt(height / rows))  # It is orthonormal.

    def binned(scan: LineIntegrals) -> torch.Tensor:
        return torch.from_numpy(np.concatenate([binning.T @ frame(block, place) for place, block in scan.blocks()]))

    def scaled(values: NDArray[np.float64] | None, unit: float) -> torch.Tensor:
        return torch.zeros(count) if values is None else torch.from_numpy(values / unit).float()

    # A solver starts from one slant about the stack's own centre. Frames that were moved otherwise stay as they are.
    simple = scan.scales is None and scan.window is None and (scan.slants is None or not np.ptp(scan.slants))
    frames, slants, heights = binned(scan), *((scan.slants, scan.heights) if simple else (None, None))
    return Stack(
        measured=frames if slants is None and heights is None else binned(replace(scan, slants=None, heights=None)),
        slants=scaled(slants, 1),
        heights=scaled(heights, frame.step),
        offsets=scaled(frame.offsets, frame.step),
        frames=frames,
        mixing=torch.from_numpy(weights @ binning),
        central=central,
    )
