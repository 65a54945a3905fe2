"""What one stage keeps of the image, of each projection and of the turn: a band, its modes, and a grid of angles."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit.numerics import cosine_basis
from tomokit_likelihood.engine.mixture import Blocks, FoldedMixture, Mixture
from tomokit_likelihood.models.observations import Observations


class Band:
    """The projections' first cosine modes, and the image's spectral coordinates up to the same frequency.

    Images are `coordinates` (S, C, n): those of the N spectral coordinates that lie in the band. Any that would
    break the object's symmetry are zero.
    """

    def __init__(self, data: Observations, cycles: float) -> None:
        """`cycles` counts across the object."""
        self.representation = data.problem.representation
        limit, frequencies = cycles / data.diameter, self.representation.frequencies
        # The image reaches a little beyond the data, or the last modes could not be fitted.
        self.modes = data.seen if limit >= 0.5 else max(2, round(2 * limit * data.seen) - 1)
        self.limit = None if limit >= 0.5 else max(limit, float(frequencies.min()))
        self.chosen = (frequencies <= (self.limit or math.inf)).nonzero()[:, 0]
        self.frequencies = frequencies[self.chosen]
        symmetric = self.representation.symmetric(data.symmetry) if data.symmetry > 1 else None
        self._symmetric = None if symmetric is None else symmetric[self.chosen]

    def coordinates(self, spectra: Tensor) -> Tensor:
        """(..., N) → (..., n)."""
        return self._allowed(spectra[..., self.chosen])

    def spectra(self, coordinates: Tensor) -> Tensor:
        """(..., n) → (..., N), zero beyond the band."""
        coordinates = self._allowed(coordinates)
        if len(self.chosen) == len(self.representation):
            return coordinates
        empty = coordinates.new_zeros(*coordinates.shape[:-1], len(self.representation))
        return empty.index_copy(-1, self.chosen, coordinates)

    def render(self, coordinates: Tensor) -> Tensor:
        """(S, C, n) → (S, size, size): the first layer's image."""
        return self.representation.synthesize(self.representation.from_spectral(self.spectra(coordinates[:, 0])))

    def _allowed(self, coordinates: Tensor) -> Tensor:
        return coordinates if self._symmetric is None else coordinates * self._symmetric


class Whitening:
    """The first cosine modes of the columns that the detector saw, in units of their noise.

    A vector holds D values, laid out as (even or odd, layer, mode), so that a mirror image only changes signs.
    """

    def __init__(self, data: Observations, modes: int, variance: Tensor | float) -> None:
        """`variance` is one value or (C, seen columns). It multiplies the noise model's spectrum."""
        problem, device = data.problem, data.problem.device
        self.instrument, self.modes, self.layers = problem.instrument, modes, problem.layers.shape[1]
        self.variance = torch.as_tensor(variance, device=device).expand(self.layers, data.seen)
        self.spectrum = self.instrument.spectrum(data.seen, device)
        cosines = pad(cosine_basis(data.seen, device), (0, 0, *self.instrument.sampling.unseen))
        self.basis = self.by_parity(cosines).flatten(1)
        self.gains = self.by_parity((self.variance * self.spectrum).rsqrt()).transpose(0, 1).flatten()

    def __call__(self, layers: Tensor) -> Tensor:
        """Measured (rows, C, width) → (rows, D)."""
        modes = self.instrument.stabilise(layers) @ self.basis
        return modes.unflatten(-1, (2, -1)).transpose(1, 2).flatten(1) * self.gains

    def by_parity(self, profile: Tensor) -> Tensor:
        """(..., seen) over the cosine modes → (..., 2, h): the band's even modes and its odd ones, padded with 0."""
        return pad(profile[..., : self.modes], (0, self.modes % 2)).unflatten(-1, (-1, 2)).mT

    def by_mode(self, vector: Tensor) -> Tensor:
        """(D,) → (C, seen), the inverse of the layout. Modes beyond the band repeat the last."""
        profile = vector.view(2, self.layers, -1).permute(1, 2, 0).flatten(1)[:, : self.modes]
        return torch.cat([profile, profile[:, -1:].expand(-1, len(self.spectrum) - self.modes)], dim=1)


class FullTurn:
    """One template for each of `bins` even steps round the turn. V is the number of templates."""

    def __init__(self, bins: int, device: torch.device) -> None:
        self.bins = bins
        self.grid = torch.arange(bins, device=device) * (2 * math.pi / bins)

    @property
    def angles(self) -> Tensor:
        """(V,): the views that have to be projected."""
        return self.grid

    def mixture(self, blocks: Blocks, offsets: int) -> Mixture:
        """The E-step for these rows, where each view has so many `offsets`."""
        return Mixture(blocks)

    def unfold(self, templates: Tensor) -> Tensor:
        """(..., V, D) → (..., bins, D)."""
        return templates

    def fold(self, sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Sums (..., bins, D) of `counts` (..., bins) rows each → those that bear on each of the V templates."""
        return sums, counts

    def gather(self, rows: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
        """Sums (V, D) and counts (V,) of `rows` (L, D), each in the bin of its angle. NaN leaves a row out."""
        known, bins = angles.isfinite().float(), (angles.nan_to_num() * (self.bins / (2 * math.pi))).round().long()
        sums = rows.new_zeros(self.bins, rows.shape[1]).index_add_(0, bins % self.bins, rows * known[:, None])
        return self.fold(sums, rows.new_zeros(self.bins).index_add_(0, bins % self.bins, known))


class HalfTurn(FullTurn):
    """The same at half the cost, where the view from θ + π is the mirror image of that from θ."""

    @property
    def angles(self) -> Tensor:
        return self.grid[: self.bins // 2]

    def mixture(self, blocks: Blocks, offsets: int) -> Mixture:
        return FoldedMixture(blocks, offsets)

    def unfold(self, templates: Tensor) -> Tensor:
        return torch.cat([templates, _mirrored(templates)], dim=-2)

    def fold(self, sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        front, back = sums.chunk(2, dim=-2)
        return front + _mirrored(back), counts.unflatten(-1, (2, -1)).sum(-2)


def _mirrored(vectors: Tensor) -> Tensor:
    even, odd = vectors.chunk(2, dim=-1)
    return torch.cat([even, -odd], dim=-1)
