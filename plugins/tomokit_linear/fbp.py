"""The solver `fbp`."""

import math
from dataclasses import replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from tomokit import Estimate, InputError, Instrument, Monitor, Options, Problem, Slab, Solver
from tomokit_linear.fdk import feldkamp
from tomokit_linear.parallel import parallel_views
from tomokit_linear.redundancy import WIDEST_SHARE
from tomokit_linear.views import Views


class FbpOptions(Options):
    filter: Literal["ramp", "shepp-logan", "hann"] = "ramp"
    """The window on the ramp filter, from the sharpest to the least noisy."""


class FilteredBackProjection(Solver):
    """Filtered back-projection from known angles, which may be uneven. In a cone it is FDK."""

    name = "fbp"
    default_representation = "pixel"
    needs_angles = True
    honours_instrument = True
    options_type = FbpOptions
    options: FbpOptions

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        if not replace(problem, instrument=Instrument()).mirrored:
            raise InputError(
                f"Solver 'fbp' needs a projector of parallel rays, and {problem.projector.name!r} has a geometry of "
                "its own. Use the solver 'tv', or another projector with --beam."
            )
        basis = problem.representation
        if problem.mirrored and problem.instrument.is_parallel(basis.size):
            views = Views.of(problem)
            angles, sinograms = views.angles, iter(views.means)
        else:
            angles, sinograms = parallel_views(Views.of(problem, fold=False), problem.instrument)
        project, shares = problem.projector.at(angles), angular_shares(angles)
        axis = torch.arange(basis.size, device=problem.device) - (basis.size - 1) / 2
        always_seen = torch.hypot(axis[:, None], axis) <= basis.size / 2
        images = []
        for sinogram in sinograms:
            coefficients = project.T(shares[:, None] * ramp_filtered(sinogram, self.options.filter))
            images.append(basis.synthesize(coefficients) * always_seen)
            monitor.progress(len(images) / problem.layers.shape[1], "back-projecting")
        return Estimate(image=torch.stack(images).squeeze(0), angles=problem.angles)

    def solve_slab(self, slab: Slab, monitor: Monitor) -> Estimate:
        volume = feldkamp(slab, partial(ramp_filtered, window=self.options.filter), monitor)
        return Estimate(image=volume, angles=slab.problem.angles)


def angular_shares(angles: Tensor) -> Tensor:
    """The part of the half turn that is nearest to each of the ascending `angles`. The shares sum to π."""
    gaps = angles.diff(append=angles[:1] + math.pi)
    reach = (gaps / 2).clamp_max(max(WIDEST_SHARE, math.pi / len(angles)))
    shares = reach + reach.roll(1)
    return shares * (math.pi / shares.sum())


def ramp_filtered(sinogram: Tensor, window: str) -> Tensor:
    """Convolve each row with the band-limited ramp, sampled in space: sampling |f| itself would lose the mean."""
    size = sinogram.shape[-1]
    lags = torch.fft.fftfreq(2 * size, 1 / (2 * size), device=sinogram.device).round()
    kernel = torch.where(lags == 0, 0.25, -(lags % 2) / (math.pi * lags) ** 2)
    response = torch.fft.rfft(kernel).real
    frequencies = torch.fft.rfftfreq(2 * size, device=sinogram.device)
    if window == "shepp-logan":
        response = response * frequencies.sinc()
    elif window == "hann":
        response = response * (math.pi * frequencies).cos() ** 2
    return torch.fft.irfft(torch.fft.rfft(sinogram, 2 * size) * response)[..., :size]
