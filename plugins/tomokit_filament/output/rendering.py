"""Images and their projections on the input's pixels and in its units."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tomokit.numerics import resample
from tomokit_filament.model.batches import Fits
from tomokit_filament.model.section import Section
from tomokit_filament.preparation.averages import Axes, centred
from tomokit_filament.preparation.strips import Strips, wavenumbers


def cross_sections(fits: Fits, strips: Strips, order: int, places: Tensor) -> Tensor:
    """(S, n, n): the images at these `places` (n,) from the axis of the twist, exactly symmetric, per input pixel."""
    radius, size = strips.outline.radius, 4 * fits.images.shape[-1]
    smooth = resample(resample(fits.images, size).mT, size).mT[:, None]
    x, y = places / radius - fits.centres[:, :1, None], places[:, None] / radius + fits.centres[:, 1:, None]
    total = torch.zeros_like(x + y)
    for angle in (2 * math.pi * turn / order for turn in range(order)):
        cos, sin = math.cos(angle), math.sin(angle)
        grid = torch.stack([x * cos - y * sin, x * sin + y * cos], dim=-1)
        total += grid_sample(smooth, grid, "bicubic", align_corners=False)[:, 0]
    return total * (column_masses(fits[:1], strips).abs().median() / (order * radius**2))


def column_masses(fit: Fits, strips: Strips) -> Tensor:
    """(K,): the sum across each class average, where the image's own mass is 1."""
    return strips.outline.gains * fit.gains[0]


def twist_axes(fit: Fits, strips: Strips) -> Axes:
    """Where the axis of the twist lies in each class average."""
    places = centred(32, fit.angles.device) / 32
    offsets = (fit.offsets(places) - fit.circling(places))[0]
    return strips.realigned(offsets.mean(1), offsets @ places / places.square().sum(), fit.gains[0]).outline.axes


def comparisons(section: Section, fit: Fits, strips: Strips, along: Tensor, across: Tensor) -> Tensor:
    """(K, 2, across, along): each class average, laid along x, and its reprojection. A column's mass is 1."""
    outline, places = strips.outline, along / strips.length
    harmonics = section(section.coefficients(fit.images))[1]
    even, odd = section.views(
        harmonics, fit.view_angles(places).flatten(1), smears=fit.smears.repeat_interleave(len(along), 1)
    )[0].unflatten(1, (-1, len(along)))
    pictures = []
    for index, offsets in enumerate(fit.offsets(places)[0]):
        depths = across / outline.radius - offsets[:, None]
        phases = depths[..., None] * wavenumbers(section.size, along.device)
        modes = phases.cos() * even[index, :, None] + phases.sin() * odd[index, :, None]
        pictures.append(modes.sum(2) * (depths.abs() < 1) / outline.radius)
    modelled = outline.halo.apply(torch.stack(pictures), float(across[1] - across[0]))
    measured = strips.averages.sample(outline.axes, along, across) - outline.backgrounds[:, None, None]
    return torch.stack([measured / column_masses(fit, strips)[:, None, None], modelled], dim=1).mT
