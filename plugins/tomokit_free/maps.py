"""Volumes (n, n, n) that span the box: their shells, their masks, and what two halves say of their noise."""

import math
from functools import cache

import torch
from torch import Tensor

EDGE = 0.05  # The width of the ball's soft edge, in boxes.
WINDOW = 1.5  # The Gaussian over which a band's local power is averaged, in that band's shortest periods.


@cache
def radii(size: int, device: torch.device) -> Tensor:
    """Of each frequency of `rfftn`."""
    squares = torch.fft.fftfreq(size, 1 / size, device=device).square()
    return (squares[:, None, None] + squares[:, None] + squares[: size // 2 + 1]).sqrt()


def shells(size: int, device: torch.device) -> Tensor:
    """The last, n/2, holds the corners too."""
    return radii(size, device).round().long().clamp_max(size // 2)


def shell_means(values: Tensor) -> Tensor:
    """From the shape of `rfftn` to (n/2,)."""
    index = shells(len(values), values.device).flatten()
    return (values.new_zeros(len(values) // 2 + 1).index_add_(0, index, values.flatten()) / index.bincount())[:-1]


def cross_power(first: Tensor, second: Tensor) -> Tensor:
    """In each shell."""
    a, b = (torch.fft.rfftn(each, norm="forward") for each in (first, second))
    return shell_means((a * b.conj()).real)


def shell_correlation(first: Tensor, second: Tensor) -> Tensor:
    products = cross_power(first, first).double() * cross_power(second, second)
    return (cross_power(first, second) / products.sqrt()).nan_to_num().float()


def crossing(curve: Tensor, level: float) -> float:
    """The cycles at which a correlation first falls to `level`. The first shells are too small to count."""
    values = [1.0, 1.0, *curve[2:].tolist()]
    below = next((shell for shell, value in enumerate(values) if value < level), None)
    if below is None:
        return len(values) - 1.0
    return below - (level - values[below]) / (values[below - 1] - values[below])


def filtered(volume: Tensor, gains: Tensor) -> Tensor:
    """By a gain for each frequency of `rfftn`."""
    return torch.fft.irfftn(torch.fft.rfftn(volume) * gains, volume.shape)


def resized(volume: Tensor, size: int) -> Tensor:
    """The same object on another grid, with the frequencies that both have."""
    reach = (min(len(volume), size) - 1) // 2
    both = torch.arange(-reach, reach + 1, device=volume.device)
    index = both[:, None, None], both[:, None], both[reach:]
    spectrum = torch.zeros(size, size, size // 2 + 1, dtype=torch.complex64, device=volume.device)
    spectrum[index] = torch.fft.rfftn(torch.fft.ifftshift(volume), norm="forward")[index]
    return torch.fft.fftshift(torch.fft.irfftn(spectrum, (size,) * 3, norm="forward"))


def centred(volume: Tensor) -> Tensor:
    """Moved so that its phases at one cycle are those of a mass at the origin."""
    size, spectrum = len(volume), torch.fft.rfftn(torch.fft.ifftshift(volume))
    cycles = torch.fft.fftfreq(size, 1 / size, device=volume.device)
    slices, rows, columns = spectrum[[1, 0, 0], [0, 1, 0], [0, 0, 1]].angle()
    phases = slices * cycles[:, None, None] + rows * cycles[:, None] + columns * cycles[: size // 2 + 1].abs()
    return filtered(volume, torch.exp(-1j * phases))


def places(size: int, device: torch.device) -> Tensor:
    return (torch.arange(size, device=device) - size // 2) / size


def ball(size: int, radius: float, device: torch.device) -> Tensor:
    squares = places(size, device).square()
    beyond = ((squares[:, None, None] + squares[:, None] + squares).sqrt() - radius) / EDGE
    return (1 + (math.pi * beyond.clamp(0, 1)).cos()) / 2


def denoised(volume: Tensor, error: Tensor, gains: Tensor) -> Tensor:
    """A Wiener filter that varies from place to place, so that what lies around the object fades.

    `error` is a sample of the volume's noise. The `gains` for each shell are the best that are the same everywhere.
    """
    size, device = len(volume), volume.device
    radius = radii(size, device)
    gains = torch.cat([gains, gains.new_zeros(1)])[shells(size, device)]
    signal, noise = filtered(volume, gains), filtered(error, gains)
    window = (-2 * (math.pi * radius * WINDOW / size) ** 2).exp()
    power = filtered(signal.square(), window)
    floor = (noise.square() * power).sum() / power.sum()
    return (signal * (1 - floor / power.clamp_min(floor))).nan_to_num()
