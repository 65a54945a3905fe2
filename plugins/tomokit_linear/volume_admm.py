"""The two data terms of ADMM for a slab. Coefficients are (slices, N), and the data (L, rows, size)."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tomokit import Instrument, Operator, Representation, Slab
from tomokit_linear.admm import Admm
from tomokit_linear.data_term import DataTerm
from tomokit_linear.regularisers import Regulariser
from tomokit_linear.slab_rays import SlabRays


def fit_to_frames(slab: Slab, regulariser: Regulariser) -> Admm:
    """The exact problem. The slab must hold every slice that its rays cross."""
    problem = slab.problem
    layers, instrument = problem.layers, problem.instrument
    rays, images = SlabRays(slab).projection(), _within_cylinder(problem.representation, slab.slices)
    project = Operator(lambda values: rays(images(values)), lambda frames: images.T(rays.T(frames)))
    data = DataTerm(instrument, layers, instrument.stabilise(layers))
    return Admm(project, problem.representation, data, layers.new_ones(len(layers), 1, 1), problem.sigma, regulariser)


@dataclass(frozen=True)
class _BackProjectedAdmm(Admm):
    """Its data could be fitted exactly, so their misfit says nothing of the noise."""

    typical_pixel: Tensor

    def _misfit(self, errors: Tensor) -> Tensor:
        return super()._misfit(errors).clamp_min(self.sigma)

    @cached_property
    def contrast(self) -> Tensor:
        return self.typical_pixel


def fit_to_back_projection(slab: Slab, coefficients: Tensor, regulariser: Regulariser) -> Admm:
    """A stand-in that projects nothing: the distance from the back-projection, whose `coefficients` are given.

    Views all round weigh each frequency f by 1/(πf). So for them this is the misfit to the frames, less a constant.
    """
    problem, basis = slab.problem, slab.problem.representation
    gains = (math.pi * basis.frequencies).clamp_min(1 / basis.size).rsqrt()
    project = Operator(
        lambda values: (basis.to_spectral(values) * gains)[None], lambda data: basis.from_spectral(data[0] * gains)
    )
    target, views = project(coefficients), coefficients.new_full((1, 1, 1), len(problem.layers))
    contrast = (problem.layers.norm() / math.sqrt(problem.layers.numel()) / basis.size).clamp_min(1e-30)
    data = DataTerm(Instrument(), target, target)
    return _BackProjectedAdmm(project, basis, data, views, problem.sigma, regulariser, contrast)


def _within_cylinder(basis: Representation, slices: int) -> Operator:
    """From coefficients to the slices' inscribed disks."""
    axis = torch.arange(basis.size, device=basis.device) - (basis.size - 1) / 2
    disk = torch.hypot(axis[:, None], axis) <= basis.size / 2

    def adjoint(volume: Tensor) -> Tensor:
        with torch.enable_grad():
            point = volume.new_zeros(slices, len(basis)).requires_grad_()
            return torch.autograd.grad((basis.synthesize(point) * (volume * disk)).sum(), point)[0]

    return Operator(lambda values: basis.synthesize(values) * disk, adjoint)
