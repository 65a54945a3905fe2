"""The shared fit, for a map and all poses at once. With few frames, turns of aligning and inserting would crawl."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tomokit import Operator
from tomokit_free import maps
from tomokit_free.alignment import TRUST, Alignment, Reference
from tomokit_free.spectra import Rows
from tomokit_likelihood.toolkit import Gaussian, Linearisation, Quadratic, Unknowns, fit

NAMES = ("about right", "about beam", "about top", "across", "down")


class Effort(NamedTuple):
    steps: int
    iterations: int

    held: bool = False
    """Whether the poses stay as they are."""


def fitted(
    reference: Reference,
    rows: Rows,
    poses: Alignment,
    weights: Tensor,
    precisions: Tensor,
    support: Tensor,
    effort: Effort,
) -> tuple[Tensor, Alignment]:
    """The map within the `support`, under a prior with these `precisions` in its shells, and the poses."""
    band, rows = reference.band, rows.within(reference.band)
    size, gains = band.size, rows.transfers * (2 * reference.precisions).sqrt()
    prior = precisions[maps.shells(size, band.device).clamp_max(band.limit)]
    prior = torch.where(maps.shells(size, band.device) > band.limit, 10 * prior, prior)
    density = band.densities(band.insert(band.blank(), poses.rotations, weights[:, None] * gains**2 / 2))
    image_prior = Quadratic(
        0.0,
        lambda volumes: maps.filtered(volumes[0], prior / size**3)[None],
        lambda volumes: maps.filtered(volumes[0], size**3 / (density + prior))[None],
    )
    held = effort.held
    names = () if held else NAMES

    def moved(unknowns: Unknowns) -> Alignment:
        return poses if held else poses.moved(torch.stack([unknowns.own[name] for name in NAMES], 1))

    def terms_at(unknowns: Unknowns) -> Tensor:
        return replace(reference, volume=unknowns.image[0] * support).linearised(rows, moved(unknowns))

    def linearised(unknowns: Unknowns) -> Linearisation:
        rotations, terms = moved(unknowns).rotations, terms_at(unknowns)

        def forward(volumes: Tensor) -> Tensor:
            slices = band.slices(band.transform(volumes[0] * support), rotations)
            return torch.view_as_real(slices * gains).flatten(1)[None]

        def adjoint(frames: Tensor) -> Tensor:
            values = torch.view_as_complex(frames[0].unflatten(1, (-1, 2))) * gains
            return (band.transform_adjoint(band.insert(band.blank(), rotations, values)) * support)[None]

        return Linearisation(
            unknowns=unknowns,
            residuals=terms[:, 0],
            residuals_at=lambda elsewhere: terms_at(elsewhere)[:, 0],
            by_image=Operator(forward, adjoint),
            by_own=dict(zip(names, terms.unbind(1)[1:], strict=False)),
            image_prior=image_prior,
            priors=dict.fromkeys(NAMES, Gaussian(0.0, TRUST)),
            weights=weights,
        )

    start = Unknowns(reference.volume[None], dict.fromkeys(names, torch.zeros_like(weights)))
    found = fit(linearised, start, effort.steps, effort.iterations)
    return found.image[0] * support, moved(found)
