"""The projector `astra`. ASTRA is GPL-3 and slow to load, so it is imported here only, and only on use."""

import weakref
from collections.abc import Callable
from importlib.util import find_spec
from types import ModuleType
from typing import Literal

import torch
from torch import Tensor

from tomokit import InputError, Operator, Options
from tomokit_pixel.image_projector import ImageProjector


class AstraOptions(Options):
    kernel: Literal["linear", "strip", "line"] = "linear"
    """How ASTRA's CPU projector weights the pixels along a ray. Its CUDA projector has no such choice."""


class AstraProjector(ImageProjector):
    """Projects any representation's image with the ASTRA Toolbox.

    On a GPU, ASTRA's back-projector is only close to the adjoint of its projector.
    """

    name = "astra"
    priority = 1
    options_type = AstraOptions
    options: AstraOptions

    @classmethod
    def unavailable(cls) -> str | None:
        return None if find_spec("astra") else "astra-toolbox is not installed. Use --projector torch."

    def radon(self, angles: Tensor) -> Operator:
        astra = _load_astra()
        size, device = self.representation.size, self.representation.device
        geometry = astra.create_proj_geom("parallel", 1.0, size, angles.double().cpu().numpy())
        volume = astra.create_vol_geom(size, size)
        if device.type == "cpu":
            handle = _Handle(astra.create_projector(self.options.kernel, geometry, volume))
        elif device.type == "cuda" and astra.use_cuda():
            handle = _Handle(astra.create_projector("cuda", geometry, volume, {"GPUindex": angles.device.index}))
        else:
            raise InputError(f"ASTRA cannot run on device {device}. Use --projector torch.")
        return Operator(
            lambda images: handle.apply(astra.projector.direct_FP, images, (len(angles), size)),
            lambda projections: handle.apply(astra.projector.direct_BP, projections, (size, size)),
        )

    @staticmethod
    def _own_back_projection(sinogram: Tensor, angles: Tensor) -> None:
        """ASTRA's filtered back-projection on the CPU, for `tomokit bench speed` to time."""
        astra, size = _load_astra(), sinogram.shape[1]
        geometry = astra.create_proj_geom("parallel", 1.0, size, angles.double().numpy())
        handle = _Handle(astra.create_projector("linear", geometry, astra.create_vol_geom(size, size)))
        astra.data2d.delete(astra.create_reconstruction("FBP", handle.identifier, sinogram.numpy())[0])


def _load_astra() -> ModuleType:
    """The library, which may be installed and still fail to load, for want of the CUDA runtime for one."""
    try:
        import astra
    except (ImportError, OSError) as error:
        raise InputError(f"astra-toolbox is installed but does not load ({error}). Use --projector torch.") from error
    return astra


class _Handle:
    """Owns the id of an ASTRA projector, and frees it when the last operator that uses it is gone."""

    def __init__(self, identifier: int) -> None:
        self.identifier = identifier
        weakref.finalize(self, _load_astra().projector.delete, identifier)

    def apply(self, direction: Callable[..., object], batch: Tensor, shape: tuple[int, int]) -> Tensor:
        sources = batch.detach().float().contiguous()
        targets = self._run(direction, sources, shape)
        # ASTRA does not report a failed allocation on the GPU. Zeros may be right, but never for an input of ones.
        if (sources.flatten(1).any(1) & ~targets.flatten(1).any(1)).any():
            if not self._run(direction, torch.ones_like(sources[:1]), shape).any():
                raise MemoryError("ASTRA wrote nothing, as it does when the GPU is out of memory.")
            targets = self._run(direction, sources, shape)
        return targets

    def _run(self, direction: Callable[..., object], sources: Tensor, shape: tuple[int, int]) -> Tensor:
        targets = sources.new_zeros(len(sources), *shape)
        if sources.is_cuda:  # ASTRA does not run on torch's stream.
            torch.cuda.synchronize(sources.device)
        for source, target in zip(sources, targets, strict=True):
            direction(self.identifier, source, out=target)
        return targets
