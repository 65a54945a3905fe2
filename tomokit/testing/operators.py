"""The contracts of Representation and Projector."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from tomokit.interfaces import Projector, Representation
from tomokit.testing.devices import strict_device
from tomokit.testing.expectations import ROUNDING, expect, expect_close, expect_documented, expect_tensor, noise

SIZES = (32, 33)
"""The centre lies between two pixels for one, and on a pixel for the other."""

ACCURACY = 0.02
"""The relative error allowed on a smooth blob. Half a pixel off centre gives five times that."""

BLOB_X, BLOB_Y, BLOB_WIDTH = 4.0, -2.5, 3.0
BATCH = (2, 3)


def check_representation(
    representation: type[Representation], *, options: Mapping[str, Any] | None = None, device: str = "cpu"
) -> None:
    """Check shapes, batches, linearity, gradients, scale, spectral coordinates and constraints."""
    expect_documented(representation)
    for size in SIZES:
        with strict_device(device) as place:
            basis = representation(size, place, **(options or {}))
            frequencies = expect_tensor(basis.frequencies, (len(basis),), place, "`frequencies`")
            expect(frequencies.min() >= 0 and frequencies.max() < 1, "`frequencies` must be in cycles per pixel")
            _check_synthesis(basis)
            _check_analysis(basis)
            _check_spectrum(basis)


def check_projector(
    projector: type[Projector],
    representation: type[Representation],
    *,
    options: Mapping[str, Any] | None = None,
    device: str = "cpu",
    adjoint_tolerance: float = ROUNDING,
) -> None:
    """Check the projections of a Gaussian against their closed form, the adjoint, batches and band limits."""
    expect_documented(projector)
    for size in SIZES:
        with strict_device(device) as place:
            basis = representation(size, place)
            angles = torch.tensor([0.0, 0.4, math.pi / 2, 2.2, 3.9, 5.5, -1.0], device=place)
            part = projector(basis, **(options or {}))
            project = part.at(angles)
            found = project(basis.analyze(_blob(basis)))
            expect_tensor(found, (len(angles), size), place, "the projections")
            wanted = _blob_projections(basis, angles)
            expect_close(found, wanted, "projections must be line integrals at t = x·cos θ + y·sin θ", ACCURACY)

            x = noise(*BATCH, len(basis), device=place).requires_grad_()
            views = expect_tensor(project(x), (*BATCH, len(angles), size), place, "a batch of projections")
            expect_close(views[1, 2], project(x[1, 2]), "a batch must be projected as its members are")
            y = views.detach() + noise(*views.shape, device=place, seed=1)
            back = expect_tensor(project.T(y), tuple(x.shape), place, "the adjoint's result")
            expect_close((x * back).sum(), (views * y).sum(), "⟨x, Aᵀy⟩ must equal ⟨Ax, y⟩", adjoint_tolerance)
            expect_close(torch.autograd.grad(views, x, y)[0], back, "the gradient must be the adjoint")

            limit = float(basis.frequencies.median())
            coarse = basis.from_spectral(basis.to_spectral(x.detach()) * (basis.frequencies < limit))
            expect_close(part.at(angles, limit)(coarse), project(coarse), "a band limit must not change projections")


def _check_synthesis(basis: Representation) -> None:
    x = noise(*BATCH, len(basis), device=basis.device).requires_grad_()
    images = expect_tensor(basis.synthesize(x), (*BATCH, basis.size, basis.size), basis.device, "`synthesize`")
    combined = basis.synthesize(2 * x[0, 1] - x[1, 2])
    expect_close(combined, 2 * images[0, 1] - images[1, 2], "`synthesize` must be linear, in batches too")
    expect(images.requires_grad, "`synthesize` must be differentiable")
    (gradient,) = torch.autograd.grad(images, x, images)
    expect_close((gradient * x).sum(), images.square().sum(), "the gradient of `synthesize` must be its adjoint")


def _check_analysis(basis: Representation) -> None:
    blob = _blob(basis)
    batch = expect_tensor(basis.analyze(blob.expand(*BATCH, -1, -1)), (*BATCH, len(basis)), basis.device, "`analyze`")
    expect_close(basis.analyze(blob), batch[1, 2], "a batch must be analysed as its members are")
    expect_close(basis.synthesize(batch[0, 0]), blob, "`synthesize` must undo `analyze` on a smooth image", ACCURACY)
    expect(0.5 < batch[0, 0].norm() / blob.norm() < 2, "an image and its coefficients must have about the same norm")

    x = noise(*BATCH, len(basis), device=basis.device)
    feasible = expect_tensor(basis.constrain(x), tuple(x.shape), basis.device, "`constrain`")
    expect_close(basis.constrain(feasible.clone()), feasible, "`constrain` must leave its own result as it is")


def _check_spectrum(basis: Representation) -> None:
    x = noise(*BATCH, len(basis), device=basis.device).requires_grad_()
    spectrum = expect_tensor(basis.to_spectral(x), tuple(x.shape), basis.device, "`to_spectral`")
    restored = basis.from_spectral(spectrum)
    expect_close(spectrum.norm(dim=-1), x.norm(dim=-1), "`to_spectral` must be orthogonal")
    expect_close(restored, x, "`from_spectral` must undo `to_spectral`")
    expect(restored.requires_grad, "`to_spectral` and `from_spectral` must be differentiable")
    power = basis.to_spectral(basis.analyze(_blob(basis))).square()
    # A Gaussian of width w has a root-mean-square frequency of 1/(2πw).
    ratio = ((power * basis.frequencies**2).sum() / power.sum()).sqrt() * (2 * math.pi * BLOB_WIDTH)
    expect(0.6 < ratio < 1.7, "`frequencies` must be those of the spectral coordinates, in cycles per pixel")


def _positions(basis: Representation) -> Tensor:
    return torch.arange(basis.size, device=basis.device) - (basis.size - 1) / 2


def _blob(basis: Representation) -> Tensor:
    x, y = _positions(basis), -_positions(basis)[:, None]
    return torch.exp(-((x - BLOB_X) ** 2 + (y - BLOB_Y) ** 2) / (2 * BLOB_WIDTH**2))


def _blob_projections(basis: Representation, angles: Tensor) -> Tensor:
    centres = BLOB_X * angles.cos() + BLOB_Y * angles.sin()
    distances = (_positions(basis) - centres[:, None]) / BLOB_WIDTH
    return math.sqrt(2 * math.pi) * BLOB_WIDTH * torch.exp(-(distances**2) / 2)
