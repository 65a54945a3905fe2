"""The noise model that a run starts with, fitted with no angles and no image."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tomokit.interfaces import Instrument, NoiseModel, Sampling
from tomokit.numerics import cosine_basis
from tomokit.preparation.neighbours import binned, nearest
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Settings

COUNTING = "poisson"
"""What is tried for an input of counts."""

LEAST_GAIN = 0.01
"""In nats for each value."""

SAMPLE_VALUES, MOST_PROJECTIONS, NEIGHBOURS = 2**18, 2000, 6


def with_first_noise(instrument: Instrument, prepared: Prepared, settings: Settings) -> Instrument:
    """With the chosen noise model or, for counts that bear it out, that of photons. The level is left as it was."""
    free = instrument.noise is None and settings.prepare.sigma is None and settings.solver.honours_instrument
    if settings.noise is not None:
        noise = settings.noise.build(prepared.detector)
    elif free and prepared.from_counts and COUNTING in settings.registry.all(NoiseModel):
        noise = settings.registry.get(NoiseModel, COUNTING)(prepared.detector)
    else:
        return instrument
    plain = replace(instrument, noise=None, sampling=Sampling())
    templates, residuals = _scatter(prepared, plain)
    fitted = plain.with_noise(noise, templates + residuals, templates)
    if math.isinf(fitted.surprise(residuals, templates)):
        residuals = _flattened(residuals)
        fitted = plain.with_noise(noise, templates + residuals, templates)
    supported = fitted.surprise(residuals, templates) < plain.surprise(residuals, templates) - LEAST_GAIN
    return replace(fitted, sigma=None) if supported or settings.noise is not None else instrument


def _scatter(prepared: Prepared, instrument: Instrument) -> tuple[Tensor, Tensor]:
    """For the middle row of some projections: the mean of those most like it, and its own noise about that."""
    count, _, width = prepared.line_integrals.shape
    step = 1 + count // min(MOST_PROJECTIONS, max(200, SAMPLE_VALUES // width))
    values = np.asarray(prepared.line_integrals[::step, prepared.middle], np.float32)
    like = nearest(binned(values, 24), min(NEIGHBOURS, len(values) - 1))
    linear = instrument.linearise(torch.from_numpy(values))
    templates = linear[torch.from_numpy(like)].mean(1)
    if prepared.beam_noise is not None:  # Like views differ by the object's texture too.
        return templates, torch.from_numpy(np.resize(prepared.beam_noise, values.shape)) * (templates / 2).exp()
    return templates, (linear - templates) / math.sqrt(1 + 1 / like.shape[1])


def _flattened(residuals: Tensor) -> Tensor:
    """For clear views, which differ by more than their noise: made white, and as strong as they are at the edges.

    The finest detail then prevails, and that is nearly all noise.
    """
    basis, edge = cosine_basis(residuals.shape[1], residuals.device), max(2, residuals.shape[1] // 16)
    modes = residuals @ basis
    white = modes / modes.square().mean(0).sqrt().clamp_min(1e-30) @ basis.T
    before, after = (min(each[:, :edge].std(), each[:, -edge:].std()) for each in (residuals, white))
    return white * (before / after.clamp_min(1e-30))
