"""The contracts of Beam and NoiseModel."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.interfaces import Beam, Detector, Instrument, NoiseModel
from tomokit.numerics import cosine_basis
from tomokit.testing.devices import strict_device
from tomokit.testing.expectations import expect, expect_close, expect_documented, expect_tensor

SMALL_CHANGE, MOST_MOVEMENT = 0.01, 0.1
"""A parameter that changes by the first may move a ray, within the image, by the second's share of the width."""

COUNT, WIDTH, DEEPEST, WILD = 2000, 64, 3.0, 1e4
GROUPS = 4
MOST_BIAS, MOST_SPREAD = 0.1, 1.25
"""A group's mean error in standard deviations, and the ratio of two groups' deviations. Chance gives 0.006 and 1.01."""

Measure = Callable[[NDArray[np.float64], np.random.Generator], NDArray[Any]]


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


def check_noise_model(
    noise_model: type[NoiseModel],
    measure: Measure | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    device: str = "cpu",
) -> None:
    """Check shapes, batches, slopes and wild values.

    `measure(true, generator)` adds the noise that the model is meant for to line integrals (L, 64) between 0 and 3.
    With it, the fitted model must also leave residuals that are unbiased, white and of one variance.
    """
    expect_documented(noise_model)
    generator = np.random.default_rng(0)
    offsets = np.linspace(-1, 1, WIDTH) - generator.uniform(-0.6, 0.6, (COUNT, 1))
    true = DEEPEST * np.exp(-4 * offsets**2)
    noisy = generator.normal(true, 0.05) if measure is None else measure(true.copy(), generator)
    with strict_device(device) as place:
        model = noise_model(Detector(WIDTH), **(options or {}))
        measured, templates = (torch.tensor(values, dtype=torch.float32, device=place) for values in (noisy, true))
        positions = torch.arange(WIDTH, device=place) - (WIDTH - 1) / 2
        parameters = model.fit(measured.clone(), templates.clone(), positions)
        expect(isinstance(parameters, Tensor), "`fit` must return a tensor")
        parameters = expect_tensor(parameters.to(place), (parameters.numel(),), place, "the parameters")

        for name in "stabilise", "expected":
            _check_curve(getattr(model, name), f"`{name}`", positions, parameters)
        _check_slope(model, templates[:8], positions, parameters)
        power = model.spectrum(torch.linspace(0, 0.5, 9, device=place), parameters)
        expect((expect_tensor(power, (9,), place, "`spectrum`") > 0).all(), "`spectrum` must be above zero")
        words = model.describe(parameters.cpu())
        expect(isinstance(words, str) and words, "`describe` must give a few words")
        if measure is not None:
            _check_residuals(Instrument().with_noise(model, measured, templates), measured, templates)


def _check_curve(method: Callable[..., Tensor], name: str, positions: Tensor, parameters: Tensor) -> None:
    levels = torch.cat([positions.new_tensor([-WILD]), torch.linspace(-1, 2 * DEEPEST, 22, device=positions.device)])
    values = torch.cat([levels, positions.new_tensor([WILD])])[:, None].repeat(1, WIDTH)
    given = values.clone()
    curves = method(given, positions, parameters)
    expect(given.equal(values), f"{name} must not change its input")
    expect_tensor(curves, values.shape, positions.device, f"{name}, even of wild and negative values,")
    expect((curves.diff(dim=0) >= 0).all() and (curves[-1] > curves[0]).all(), f"{name} must rise with each value")
    # Solvers pass crops and batches, and take the Jacobian to be diagonal.
    picked = method(values[4:10, 5::3].unflatten(0, (2, 3)), positions[5::3], parameters)
    expect_close(picked, curves[4:10, 5::3].unflatten(0, (2, 3)), f"{name} must treat each value by itself")


def _check_slope(model: NoiseModel, templates: Tensor, positions: Tensor, parameters: Tensor) -> None:
    point = templates.clone().requires_grad_()
    means = model.expected(point, positions, parameters)
    expect(means.requires_grad, "`expected` must be differentiable by autograd")
    (slope,) = torch.autograd.grad(means.sum(), point)
    expect((slope > 0).all(), "`expected` must have a slope above zero")
    below, above = (model.expected(templates + step, positions, parameters) for step in (-0.005, 0.005))
    expect_close(slope, (above - below) / 0.01, "autograd must give the slope of `expected`", 0.02)


def _check_residuals(instrument: Instrument, measured: Tensor, templates: Tensor) -> None:
    residuals = instrument.stabilise(measured) - instrument.expected(templates)
    by_level = residuals.flatten()[templates.flatten().argsort()].view(GROUPS, -1)
    bias = float((by_level.mean(1) / by_level.std(1)).abs().max())
    expect(bias < MOST_BIAS, f"`expected` must be the mean of `stabilise`, but is {bias:.2g} deviations off")
    modes = instrument.whiten(residuals) @ cosine_basis(WIDTH, residuals.device)
    for groups, promise in (
        (by_level, "`stabilise` must give all values the same variance"),
        (residuals.T.reshape(GROUPS, -1), "`stabilise` must give all columns the same variance"),
        (modes.T.reshape(GROUPS, -1), "`spectrum` must be that of the stabilised noise"),
    ):
        spread = float(groups.std(1).max() / groups.std(1).min())
        expect(spread < MOST_SPREAD, f"{promise}, but the deviations differ by a factor of {spread:.2g}")
