"""The projector `torch`."""

import math

import torch
from torch import Tensor

from tomokit import Operator
from tomokit_pixel.gridding import Gridding
from tomokit_pixel.image_projector import ImageProjector
from tomokit_pixel.rays import KERNELS, CompiledRadon


class SliceProjector(ImageProjector):
    """Projects any representation's image by the Fourier slice theorem.

    Pixels are samples of a band-limited image. The detector is periodic, so whatever lies outside the
    inscribed disk and misses one end of it comes in at the other.
    """

    name = "torch"
    priority = 2

    def radon(self, angles: Tensor) -> Operator:
        size = self.representation.size
        if KERNELS.serves(angles.float()):
            compiled = CompiledRadon(size, angles)
            return Operator(compiled.forward, compiled.adjoint)
        period = size | 1  # An odd period has no Nyquist term, which could not be centred between two samples.
        radii = torch.arange(period // 2 + 1, dtype=torch.float64, device=angles.device) / period
        across, down = angles.double().cos()[:, None] * radii, -angles.double().sin()[:, None] * radii
        # A ray that points out of the gridded half plane is the conjugate of its opposite.
        opposite = across < 0
        gridding = Gridding(size, torch.where(opposite, -down, down).flatten(), across.abs().flatten())
        # From the gridding's origin to the image's centre, and from the detector's centre to its first sample.
        centre = (size - 1) / 2
        phase = torch.exp(-2j * math.pi * ((across + down) * (size // 2 - centre) + radii * centre)).to(torch.complex64)
        # Each frequency but zero stands for its negative too.
        adjoint_phase = phase.conj() * ((radii > 0) + 1.0) / period

        def forward(images: Tensor) -> Tensor:
            rays = gridding.forward(images).unflatten(1, phase.shape)
            return torch.fft.irfft(torch.where(opposite, rays.conj(), rays) * phase, period)[..., :size]

        def adjoint(projections: Tensor) -> Tensor:
            rays = torch.fft.rfft(projections, period) * adjoint_phase
            return gridding.adjoint(torch.where(opposite, rays.conj(), rays).flatten(1))

        return Operator(forward, adjoint)
