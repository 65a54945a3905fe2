"""How alike two cross-sections are, whichever way they are turned, and how symmetric one is."""

import torch
from torch import Tensor

from tomokit_filament.model.section import Section
from tomokit_filament.preparation.strips import wavenumbers


def _detail(section: Section, images: Tensor) -> Tensor:
    """(S, 2, Q, M), of unit norm: the images' spectra in polar form, without the round part that all answers share."""
    harmonics = section(section.coefficients(images))[1]
    detail = harmonics * (section.orders[:, None] > 0) * wavenumbers(section.size, images.device)[:, None].sqrt()
    return detail / detail.abs().square().sum((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-12)


def likeness(section: Section, image: Tensor, others: Tensor) -> Tensor:
    """(S,): the correlation of the detail in `image` with that in each of `others`, at the best turn and mirroring."""
    first, rest = _detail(section, torch.cat([image[None], others])).tensor_split([1])
    products = torch.stack([first * rest.conj(), first * rest]).sum(3).mT.flatten(2)
    return torch.fft.fft(products, 8 * products.shape[2]).real.amax((0, 2))


def asymmetry(section: Section, image: Tensor, order: int) -> float:
    """The share of the image's detail that a symmetry of this order forbids."""
    return float((_detail(section, image[None]).abs().square() * (section.orders[:, None] % order != 0)).sum())
