"""Which frames are class averages of a filament at all."""

import numpy as np
import torch
from torch import Tensor

from tomokit import InputError, Scan, check_memory
from tomokit_filament.preparation.averages import Averages
from tomokit_filament.preparation.strips import Strips

SMALLEST_BOX = 24
MOST_CLASSES = 1000
LAYER_LINE = 4.75  # The ångströms between the strands of an amyloid.
LEAST_MASS = 0.25  # Of the median class's. A filament's mass is the same in every view.


def screen(scan: Scan, pixel: float, device: torch.device) -> tuple[Averages, Tensor, dict[int, str]]:
    """The usable class averages, their places in the input, and why the others are left out. `pixel` is in Å."""
    count, rows, columns = scan.frames.shape
    if min(rows, columns) < SMALLEST_BOX:
        raise InputError(
            f"The input holds {count:,} pictures of {rows} × {columns} pixels, and a class average needs at least "
            f"{SMALLEST_BOX} × {SMALLEST_BOX}. Give a .star or .mrcs file of class averages, or leave out --filament."
        )
    if count > MOST_CLASSES:
        raise InputError(
            f"The input holds {count:,} pictures, so they seem to be particles. "
            f"Classify them in 2D first, and give up to {MOST_CLASSES:,} class averages."
        )
    box = min(rows, columns)
    check_memory(32 * count * box**2, f"The {count:,} class averages", "Select fewer, or bin them.")
    top, left = (rows - box) // 2, (columns - box) // 2
    frames = np.asarray(scan.frames[:, top : top + box, left : left + box], np.float32)
    finite = np.array([np.isfinite(frame).all() for frame in frames])
    usable = finite & (frames != frames[:, :1, :1]).any((1, 2))
    left_out = {int(i): "Empty." if finite[i] else "Some values are not finite." for i in np.where(~usable)[0]}
    if not usable.any():
        raise InputError("Every class average is empty or holds values that are not finite. Give a later iteration's.")
    kept = torch.from_numpy(np.where(usable)[0]).to(device)
    averages = Averages.of(_without_layer_line(torch.from_numpy(frames[usable]).to(device), pixel))
    gains = Strips.of(averages).outline.gains
    massive = gains / gains.median() >= LEAST_MASS
    left_out |= dict.fromkeys(kept[~massive].tolist(), "Junk, which shows no filament.")
    return averages[massive], kept[massive], left_out


def _without_layer_line(frames: Tensor, pixel: float) -> Tensor:
    """Fine pixels show the strands as a ripple along the filament, which no cross-section explains."""
    if pixel > 0.55 * LAYER_LINE:
        return frames
    side = torch.fft.fftfreq(frames.shape[-1], pixel / LAYER_LINE, device=frames.device)
    passed = ((0.92 - torch.hypot(side, side[:, None])) / 0.12).clamp(0, 1)
    return torch.fft.ifft2(torch.fft.fft2(frames) * passed).real
