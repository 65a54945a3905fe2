"""A batch of candidate answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from tomokit import Representation
from tomokit.numerics import rebin_pmf

SIDE_TERMS = 8


@dataclass(frozen=True)
class Candidates:
    """S images, each with its distribution of angles. They do not depend on a band or a grid of angles."""

    spectra: Tensor
    """(S, C, N): each layer's spectral coordinates."""

    pmf: Tensor
    """(S, any): the distribution of θ modulo π."""

    sides: Tensor
    """(S, SIDE_TERMS): the odds of θ against θ + π, as a Fourier series. Zero is even odds."""

    @classmethod
    def of(cls, spectra: Tensor, pmf: Tensor | None = None) -> Self:
        """With even odds, and uniform angles unless `pmf` is given."""
        pmf = spectra.new_ones(len(spectra), 1) if pmf is None else pmf
        return cls(spectra, pmf, spectra.new_zeros(len(spectra), SIDE_TERMS))

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        return cls(*(torch.cat([getattr(batch, field.name) for batch in batches]) for field in fields(cls)))

    def rebinned(self, bins: int) -> Self:
        return type(self)(self.spectra, rebin_pmf(self.pmf, bins), self.sides)

    def image(self, representation: Representation) -> Tensor:
        """(size, size): the first layer of the first one."""
        return representation.synthesize(representation.constrain(representation.from_spectral(self.spectra[0, 0])))

    def __len__(self) -> int:
        return len(self.spectra)

    def __getitem__(self, chosen: Tensor | slice | list[int]) -> Self:
        return type(self)(self.spectra[chosen], self.pmf[chosen], self.sides[chosen])


Report = Callable[[float, Candidates], None]
"""Called with the share of the work that is done and the candidates so far, best first."""
