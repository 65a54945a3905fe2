"""The contract of AngleModel."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from tomokit.interfaces import AngleModel
from tomokit.testing.devices import DeviceGenerator, strict_device
from tomokit.testing.expectations import expect, expect_close, expect_documented, expect_tensor

BINS, DRAWS = 12, 20_000
SAMPLING_ERROR = 0.08
"""Over three times the relative error that chance gives a histogram of this many draws."""


def check_angle_model(
    angle_model: type[AngleModel], *, options: Mapping[str, Any] | None = None, device: str = "cpu"
) -> None:
    """Check normalisation, batches, updates, gradients and sampling, over a full turn and a half one."""
    expect_documented(angle_model)
    with strict_device(device) as place:
        for half_turn in False, True:
            model = angle_model(device=place, **(options or {})).over(BINS, half_turn)
            wave = torch.arange(BINS, device=place).mul(2 * torch.pi / BINS).cos()
            counts = 100 * torch.stack([wave.exp(), 1 - wave])  # The second has an empty bin.
            expect(model.initial().ndim == 1, "`initial()` must be a vector")
            _check_pmf(model, model.initial(), ())
            _check_pmf(model, model.initial(counts / counts.sum(-1, keepdim=True)), (2,))

            before = model.initial().expand(2, -1)
            after = model.update(before.clone(), counts)
            gain = (counts * (_check_pmf(model, after, (2,)) - model.log_pmf(before))).sum(-1)
            expect((gain > -0.01).all(), "`update` must not make the counts less likely")
            _check_samples(model, after)


def _check_pmf(model: AngleModel, parameters: Tensor, batch: tuple[int, ...]) -> Tensor:
    log_pmf = expect_tensor(model.log_pmf(parameters), (*batch, BINS), model.device, "`log_pmf`")
    expect_close(log_pmf.exp().sum(-1), log_pmf.new_ones(batch), "the PMF must sum to 1")
    expect_tensor(model.penalty(parameters), batch, model.device, "`penalty`")
    return log_pmf


def _check_samples(model: AngleModel, parameters: Tensor) -> None:
    def generator() -> torch.Generator:
        return DeviceGenerator(model.device).manual_seed(0)

    drawn = model.sample(parameters, DRAWS, generator())
    expect(drawn.shape == (2, DRAWS), "`sample` must have the shape (..., count)")
    expect(drawn.equal(model.sample(parameters, DRAWS, generator())), "`sample` must use only the generator given")
    shares = torch.stack([row.bincount(minlength=BINS) for row in drawn]) / DRAWS
    expect_close(shares, model.log_pmf(parameters).exp(), "samples must follow the PMF", SAMPLING_ERROR)

    learning = parameters.detach().requires_grad_()
    relaxed = model.relaxed_sample(learning, 5, generator())
    expect_tensor(relaxed, (2, 5, BINS), model.device, "`relaxed_sample`")
    expect_close(relaxed.sum(-1), relaxed.new_ones(2, 5), "each relaxed sample must sum to 1")
    if learning.numel():
        expect(model.log_pmf(learning).requires_grad, "`log_pmf` must be differentiable")
