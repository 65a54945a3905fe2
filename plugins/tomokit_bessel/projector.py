"""Projection of a steerable basis, by the slice theorem."""

import math

import torch
from torch import Tensor

from tomokit import Operator, Projector, Representation
from tomokit_bessel.representations import BesselRepresentation


class SteerableProjector(Projector):
    """Exact projections of `hb` and `disk`: one sum over radial functions, one over angular ones.

    Even orders project to functions even in t, and odd orders to odd ones. So only t ≥ 0 is computed,
    and the view from θ + π, which is the mirror image of that from θ, costs nothing.
    """

    name = "steerable"
    priority = 10
    representation: BesselRepresentation

    @classmethod
    def serves(cls, representation: type[Representation]) -> bool:
        return issubclass(representation, BesselRepresentation)

    def at(self, angles: Tensor, band_limit: float | None = None) -> Operator:
        basis = self.representation
        size, length = basis.size, len(basis)
        passed = basis.host_frequencies <= max(band_limit or math.inf, float(basis.host_frequencies.min()))
        radial, orders = basis.radial_sum(basis.profiles, passed)
        chosen = None if passed.all() else passed.nonzero()[:, 0].to(basis.device)
        paired = _in_opposite_pairs(angles)
        distinct = angles[: len(angles) // 2] if paired else angles
        phases = (distinct.double()[:, None] * orders[:, None] + math.pi / 4) % (2 * math.pi)
        cas = math.sqrt(2) * phases.float().sin()  # (parity, angles, orders)
        cas_transposed = cas.mT.contiguous()

        def forward(coefficients: Tensor) -> Tensor:
            flat = coefficients.reshape(-1, length)
            sums = radial.forward(flat if chosen is None else flat.index_select(1, chosen))
            even, odd = _per_parity(cas, sums.unflatten(1, (2, -1)))
            views = torch.cat([(even - odd).flip(-1)[..., : size // 2], even + odd], dim=-1)
            if paired:
                views = torch.cat([views, views.flip(-1)], dim=1)
            return views.view(*coefficients.shape[:-1], -1, size)

        def adjoint(projections: Tensor) -> Tensor:
            views = projections.reshape(-1, len(angles), size)
            if paired:
                views = views[:, : len(distinct)] + views[:, len(distinct) :].flip(-1)
            right, left = views[..., size // 2 :], views[..., : (size + 1) // 2].flip(-1)
            if size % 2:
                left[..., 0] = 0  # The central sample belongs to the right half alone.
            sums = _per_parity(cas_transposed, torch.stack([right + left, right - left], dim=1))
            flat = radial.adjoint(sums.transpose(0, 1).flatten(1, 2))
            if chosen is not None:
                flat = flat.new_zeros(len(flat), length).index_copy_(1, chosen, flat)
            return flat.view(*projections.shape[:-2], length)

        return Operator(forward, adjoint)


def _per_parity(matrices: Tensor, stacks: Tensor) -> Tensor:
    """(2, m, k) × (B, 2, k, t) → (2, B, m, t), as one wide product for each parity."""
    batch, _, inner, columns = stacks.shape
    wide = stacks.permute(1, 2, 0, 3).reshape(2, inner, batch * columns)
    return torch.bmm(matrices, wide).view(2, -1, batch, columns).transpose(1, 2)


def _in_opposite_pairs(angles: Tensor) -> bool:
    if len(angles) % 2 or angles.is_meta:
        return False
    first, second = angles.chunk(2)
    return bool(((second - first - math.pi).abs() < 2e-6).all())
