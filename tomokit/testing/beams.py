"""The contract of Beam."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from tomokit.interfaces import Beam, Detector
from tomokit.testing.devices import strict_device
from tomokit.testing.expectations import expect, expect_close, expect_documented, expect_tensor

WIDTH = 64
SMALL_CHANGE, MOST_MOVEMENT = 0.01, 0.1
"""A parameter that changes by the first may move a ray, within the image, by the second's share of the width."""


def check_beam(
    beam: type[Beam], detector: Detector | None = None, *, options: Mapping[str, Any] | None = None, device: str = "cpu"
) -> None:
    """Check the rays' shapes, units and order, and the parameters' scale. The default `detector` is 64 pixels wide."""
    expect_documented(beam)
    detector = detector or Detector(WIDTH)
    with strict_device(device) as place:
        part = beam(detector, **(options or {}))
        expect(part.pixel_size is None or part.pixel_size > 0, "`pixel_size` must be a length, or None")
        expect(isinstance(part.initial(), Tensor) and part.initial().ndim == 1, "`initial()` must be a vector")
        initial = part.initial().to(place)
        positions = torch.linspace(-detector.width / 2, detector.width / 2, 41, device=place)
        tilts, distances = _check_rays(part, positions, initial)
        for change in SMALL_CHANGE * torch.eye(len(initial), device=place):
            turned, moved = _check_rays(part, positions, initial + change)
            movement = ((turned - tilts).abs() / 2 + (moved - distances).abs() / detector.width).max()
            expect(movement > 0, "each parameter must change the rays")
            expect(movement < MOST_MOVEMENT, f"{SMALL_CHANGE} must be a small change of each parameter")
        again = torch.stack(part.rays(positions, initial))
        expect_close(again, torch.stack([tilts, distances]), "a beam must hold no state")


def _check_rays(beam: Beam, positions: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
    given = positions.clone()
    tilts, distances = beam.rays(given, parameters)
    expect(given.equal(positions), "`rays` must not change the positions")
    expect_tensor(tilts, positions.shape, positions.device, "the tilts")
    expect_tensor(distances, positions.shape, positions.device, "the distances")
    expect(tilts.abs().max() < math.pi / 2, "the tilts must be in radians, and less than a right angle")
    expect((distances.diff() > 0).all(), "the distances must rise with the position")

    cropped = torch.stack(beam.rays(positions[3:20:2], parameters))
    whole = torch.stack([tilts, distances])[:, 3:20:2]
    for found, wanted in zip(cropped, whole, strict=True):
        expect_close(found, wanted, "a ray must depend on its own position alone, as the data are cropped and binned")

    edges = positions.new_tensor([-0.5, 0.5])
    promise = "the pixel at position 0 must be centred on the axis, and one unit wide there"
    expect_close(beam.rays(edges, parameters)[1], edges, promise, 0.05)
    words = beam.describe(parameters.cpu())
    expect(isinstance(words, str) and words, "`describe` must give a few words")
    return tilts, distances
