"""The contract of NoiseModel."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.interfaces import Detector, Instrument, NoiseModel
from tomokit.numerics import cosine_basis
from tomokit.testing.devices import strict_device
from tomokit.testing.expectations import expect, expect_close, expect_documented, expect_tensor

COUNT, WIDTH, DEEPEST, WILD = 2000, 64, 3.0, 1e4
GROUPS = 4
MOST_BIAS, MOST_SPREAD = 0.1, 1.25
"""A group's mean error in standard deviations, and the ratio of two groups' deviations. Chance gives 0.006 and 1.01."""

Measure = Callable[[NDArray[np.float64], np.random.Generator], NDArray[Any]]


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
