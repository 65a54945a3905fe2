"""The work that is timed beside other libraries, as we and as they do it."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.bench.timing import Work
from tomokit.errors import InputError
from tomokit.interfaces import Projector, Representation
from tomokit.registry import Registry

VIEWS = 240
FINUFFT_TOLERANCE = 1e-4


def projector_pair(
    image: NDArray[np.float32], representation: str, projector: str | None, device: torch.device
) -> Work:
    """Forward plus adjoint at VIEWS equal steps over the full turn, with the operator built beforehand."""
    registry = Registry.installed()
    basis_type = registry.get(Representation, representation)
    projector_type = registry.get(Projector, projector) if projector else registry.projector_for(basis_type)
    basis = basis_type(len(image), device)
    operator = projector_type(basis).at(torch.arange(VIEWS, device=device) * (2 * math.pi / VIEWS))
    coefficients, adjoint = basis.analyze(torch.from_numpy(image).to(device)), operator.T
    return lambda: adjoint(operator(coefficients))


class CentralSlices:
    """FINUFFT on the VIEWS/2 distinct central slices, in float32, with both plans made once.

    It stops at the slices, so it is spared the last step from them to projections.
    """

    def __init__(self, image: NDArray[np.float32], threads: int) -> None:
        try:
            import finufft
        except ImportError:
            raise InputError("FINUFFT is not installed. In tomokit's folder, run: pip install '.[bench]'") from None
        theta = np.arange(VIEWS // 2)[:, None] * (2 * np.pi / VIEWS)
        omega = 2 * np.pi * np.fft.fftfreq(len(image))
        down, across = (np.ravel(wave * omega).astype(np.float32) for wave in (-np.sin(theta), np.cos(theta)))
        shared: dict[str, Any] = {"eps": FINUFFT_TOLERANCE, "dtype": "complex64", "nthreads": threads}
        self._forward = finufft.Plan(2, image.shape, isign=-1, **shared)
        self._adjoint = finufft.Plan(1, image.shape, isign=1, **shared)
        for plan in (self._forward, self._adjoint):
            plan.setpts(down, across)
        self._image = image.astype(np.complex64)
        self._slices, self._back = np.empty(len(down), np.complex64), np.empty_like(self._image)

    def forward(self) -> NDArray[Any]:
        """(VIEWS/2 · n,): each view's spectrum, in the order of the FFT."""
        return self._forward.execute(self._image, self._slices)

    def pair(self) -> NDArray[Any]:
        return self._adjoint.execute(self.forward(), self._back)


def rtk_fdk(
    frames: NDArray[np.float32], angles: NDArray[np.float64], distance: float, threads: int
) -> NDArray[np.float32]:
    """RTK's FDK of line integrals (L, rows, n) over a full turn, as (rows, n, n) in our frame."""
    try:
        import itk
        from itk import RTK as rtk
    except ImportError:
        raise InputError("RTK is not installed. Run: pip install itk-rtk") from None
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
    geometry, (_, rows, width) = rtk.ThreeDCircularProjectionGeometry.New(), frames.shape
    for degrees in np.degrees(angles):
        geometry.AddProjection(distance, distance, float(degrees))
    # RTK turns about its second axis.
    stack, empty = itk.image_from_array(frames), itk.image_from_array(np.zeros((width, rows, width), np.float32))
    for image in stack, empty:
        image.SetOrigin([-(side - 1) / 2 for side in (width, rows, width)])
    fdk = rtk.FDKConeBeamReconstructionFilter[type(stack)].New()
    fdk.SetInput(0, empty)
    fdk.SetInput(1, stack)
    fdk.SetGeometry(geometry)
    fdk.Update()
    return itk.array_from_image(fdk.GetOutput()).transpose(1, 0, 2)
