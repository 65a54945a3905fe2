"""The data and the templates at one resolution."""

import math

import torch
from torch import Tensor

from tomokit.numerics import conjugate_gradients, shift
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.spectrum import cosine_basis, data_curvature, interpolate

SOLVE_STEPS = 20


class Band:
    """Projections as their first cosine modes, and images as their spectral coordinates up to that frequency.

    Vectors of modes are in units of the noise, laid out as (even or odd, layer, mode) and flattened to D values.
    Images are `coordinates` (S, C, n): those of the N spectral coordinates that lie in the band.
    """

    def __init__(
        self, data: Observations, cycles: float, bins: int, variance: Tensor | float, offsets: Tensor | None = None
    ) -> None:
        """`cycles` counts across the object. `bins` fill the whole turn. `variance` is one value or (C, width).

        With `offsets` (O,) in pixels, each view gives one template for each.
        """
        problem, width, device = data.problem, data.width, data.problem.device
        self.representation, self.bins, self.offsets = problem.representation, bins, offsets
        limit = cycles / data.diameter
        # The image reaches a little beyond the data, or the last modes could not be fitted.
        self.modes = width if limit >= 0.5 else max(2, round(2 * limit * width) - 1)
        frequencies = self.representation.frequencies
        band_limit = None if limit >= 0.5 else max(limit, float(frequencies.min()))
        self.chosen = (frequencies <= (band_limit or math.inf)).nonzero()[:, 0]
        self.prior, self.centre = data.prior[:, self.chosen], data.round_image[:, self.chosen]
        self.variance = torch.as_tensor(variance, device=device).expand(problem.layers.shape[1:])
        frequencies = frequencies[self.chosen]
        self.information = data_curvature(frequencies, width) / interpolate(self.variance, frequencies)

        self.basis = self.by_parity(cosine_basis(width, device))
        self.gains = self.by_parity(self.variance.rsqrt()).transpose(0, 1).flatten()
        columns = self.basis.flatten(1)
        moved = [columns] if offsets is None else [shift(columns.T, -offset).T for offset in offsets]
        self._sampler = torch.cat(moved, dim=1)
        self.angles = torch.arange(bins // 2, device=device) * (2 * math.pi / bins)
        self._project = problem.projector.at(self.angles, band_limit)

    def by_parity(self, profile: Tensor) -> Tensor:
        """(..., width) over the cosine modes → (..., 2, h): the band's even modes and its odd ones, padded with 0."""
        padded = torch.nn.functional.pad(profile[..., : self.modes], (0, self.modes % 2))
        return padded.unflatten(-1, (-1, 2)).mT

    def by_mode(self, vector: Tensor) -> Tensor:
        """(D,) → (C, width), the inverse of the layout. Modes beyond the band repeat the last."""
        profile = vector.view(2, len(self.prior), -1).permute(1, 2, 0).flatten(1)[:, : self.modes]
        return torch.cat([profile, profile[:, -1:].expand(-1, len(self.basis) - self.modes)], dim=1)

    def render(self, coordinates: Tensor) -> Tensor:
        """(S, C, n) → (S, size, size): the first layer's image."""
        return self.representation.synthesize(self.representation.from_spectral(self.spectra(coordinates[:, 0])))

    def whiten(self, layers: Tensor) -> Tensor:
        """(rows, C, width) → (rows, D)."""
        return (layers @ self.basis.flatten(1)).unflatten(-1, (2, -1)).transpose(1, 2).flatten(1) * self.gains

    def spectra(self, coordinates: Tensor) -> Tensor:
        """(..., n) → (..., N), zero beyond the band."""
        if len(self.chosen) == len(self.representation):
            return coordinates
        empty = coordinates.new_zeros(*coordinates.shape[:-1], len(self.representation))
        return empty.index_copy(-1, self.chosen, coordinates)

    def templates(self, coordinates: Tensor) -> Tensor:
        """(S, C, n) → (S, H, D), over the half turn's views and, within each, over the offsets."""
        views = self._project(self.representation.from_spectral(self.spectra(coordinates))) @ self._sampler
        views = views.view(*coordinates.shape[:2], -1, *self.basis.shape[1:])
        return views.permute(0, 2, 3, 1, 4).flatten(2) * self.gains

    def adjoint(self, templates: Tensor) -> Tensor:
        """(S, H, D) → (S, C, n)."""
        views = (templates * self.gains).unflatten(2, (2, len(self.prior), -1)).permute(0, 3, 1, 2, 4)
        views = views.reshape(*views.shape[:2], len(self.angles), -1) @ self._sampler.T
        return self.representation.to_spectral(self._project.T(views))[..., self.chosen]

    def curvature(self, count: float) -> Tensor:
        """(C, n): about the cost's second derivatives, were the angles of `count` projections known."""
        return count * self.information + 1 / self.prior

    def solve(self, sums: Tensor, counts: Tensor, start: Tensor | None = None, steps: int = SOLVE_STEPS) -> Tensor:
        """The M-step: the most probable coordinates for `sums` (S, H, D) of `counts` (S, H) rows each."""
        target = self.adjoint(sums) + self.centre / self.prior
        return self.solve_for(target, counts, steps, self.centre.expand_as(target) if start is None else start)

    def solve_for(self, target: Tensor, counts: Tensor, steps: int, start: Tensor | None = None) -> Tensor:
        """(S, C, n): the coordinates that the M-step's normal matrix takes to `target`."""
        curvature = (counts.sum(1)[:, None, None] * self.information + 1 / self.prior).flatten(1)

        def normal(flat: Tensor) -> Tensor:
            coordinates = flat.view_as(target)
            return (self.adjoint(counts[..., None] * self.templates(coordinates)) + coordinates / self.prior).flatten(1)

        start = torch.zeros_like(target) if start is None else start
        solution = conjugate_gradients(normal, target.flatten(1), start.flatten(1), steps, lambda r: r / curvature)
        return solution.view_as(target)

    def mirrored(self, rows: Tensor, where: Tensor) -> Tensor:
        """`rows` (..., D), turned into their mirror images `where` (...) is true."""
        even, odd = rows.chunk(2, dim=-1)
        return torch.cat([even, torch.where(where[..., None], -odd, odd)], dim=-1)

    def gather(self, rows: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
        """Sums (H, D) and counts (H,) of `rows` (L, D), each in the bin of its angle. NaN leaves a row out."""
        half, known = self.bins // 2, angles.isfinite().float()
        bins = (angles.nan_to_num() * (half / math.pi)).round().long() % self.bins
        rows = self.mirrored(rows * known[:, None], bins >= half)
        sums = rows.new_zeros(half, rows.shape[1]).index_add_(0, bins % half, rows)
        return sums, rows.new_zeros(half).index_add_(0, bins % half, known)
