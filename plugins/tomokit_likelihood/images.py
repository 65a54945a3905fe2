"""Random images for `em` to start from."""

from typing import Literal

import torch
from torch import Tensor

from tomokit_likelihood.model.observations import Observations

Initialisation = Literal["blobs", "uniform", "both"]

BLOBS = 12


def random_images(data: Observations, kind: Initialisation, count: int) -> Tensor:
    """(count, size, size), each within the object's disk and of its mass."""
    generator, device = data.problem.generator, data.problem.device
    axis = (torch.arange(data.width, device=device) - (data.width - 1) / 2) / (data.diameter / 2)
    centres, widths, heights = torch.rand((3, 2, count, BLOBS, 1), generator=generator, device=device)
    down, across = heights * torch.exp(-(((axis - 1.2 * (centres - 0.5)) / (0.1 + 0.3 * widths)) ** 2))
    noise = torch.rand((count, data.width, data.width), generator=generator, device=device)
    blob_count = {"blobs": count, "uniform": 0, "both": (count + 1) // 2}[kind]
    images = torch.cat([(down.mT @ across)[:blob_count], noise[blob_count:]]) * (axis**2 + axis[:, None] ** 2 <= 1)
    return images * (data.mean[0].sum() / images.sum((1, 2), keepdim=True))
