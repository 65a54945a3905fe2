"""The generator: an image's spectrum → its projections on a grid of angles, in the Hartley domain."""

import math

import torch
from torch import Tensor

from tomokit import Operator, Problem, Projector

MARGIN_CYCLES = 1.0  # A bounded object's frequencies leak this far, so the image needs a little more than the critic.
CORNER_SHARE = 0.25  # A confined band has no image with more of its energy outside the detector's disk.
NEGLIGIBLE_SHARE = 0.03  # If a mixture of all its images has less there, a band needs no confining.
DENSE_ENTRIES = 2_000_000  # Up to here, one stored matrix is faster than any projector.


class Band:
    """The n spectral coordinates of a representation that show in projections of up to `cycles` across."""

    def __init__(self, projector: Projector, cycles: float, confined: bool = False) -> None:
        """With `confined`, images that lie much outside the detector's disk are left out. That suits small n."""
        self.projector, self.basis = projector, projector.representation
        frequencies = self.basis.frequencies
        self.limit = (cycles + MARGIN_CYCLES) / self.basis.size
        count = max(1, int((frequencies <= self.limit).sum()))
        self.indices = frequencies.argsort(stable=True)[:count].sort().values
        self.cycles = frequencies[self.indices] * self.basis.size
        self._whole = count == len(frequencies)
        self._confine: Tensor | None = None
        if confined:
            self._confine = self._within_the_disk()

    def coefficients(self, spectrum: Tensor) -> Tensor:
        """(S, n) → (S, N)."""
        if self._confine is not None:
            spectrum = spectrum @ self._confine
        if not self._whole:
            spectrum = spectrum.new_zeros(len(spectrum), len(self.basis)).index_copy_(1, self.indices, spectrum)
        return self.basis.from_spectral(spectrum)

    def spectrum(self, coefficients: Tensor) -> Tensor:
        """(S, N) → (S, n): the adjoint of `coefficients`, and its inverse within the band."""
        spectrum = self.basis.to_spectral(coefficients)
        if not self._whole:
            spectrum = spectrum.index_select(1, self.indices)
        return spectrum if self._confine is None else spectrum @ self._confine

    def templates(self, bins: int, transform: Tensor, problem: Problem | None = None) -> Operator:
        """(S, n) → (S, bins, F): projections from `bins` angles over the full turn, times `transform` (size, F).

        The rays are those of `problem`, or else parallel.
        """
        # If the view from θ + π is the mirror image of that from θ, only half a turn is projected.
        transforms = [transform, transform.flip(0)] if problem is None or problem.mirrored else [transform]
        parts, joined = len(transforms), torch.cat(transforms, dim=1)
        angles = torch.arange(bins // parts, device=transform.device) * (2 * math.pi / bins)
        at = self.projector.at if problem is None else problem.project
        project = at(angles, None if self._whole else self.limit)

        def forward(spectrum: Tensor) -> Tensor:
            return torch.cat((project(self.coefficients(spectrum)) @ joined).chunk(parts, dim=2), dim=1)

        def adjoint(templates: Tensor) -> Tensor:
            return self.spectrum(project.T(torch.cat(templates.chunk(parts, dim=1), dim=2) @ joined.T))

        return Operator(forward, adjoint)

    def tabulated_templates(self, bins: int, transform: Tensor, problem: Problem | None = None) -> Operator:
        """The same operator for use many times: as one stored matrix, if that is small."""
        templates, count = self.templates(bins, transform, problem), len(self.indices)
        if count * bins * transform.shape[1] > DENSE_ENTRIES:
            return templates
        units = torch.eye(count, device=transform.device).split(16)
        matrix = torch.cat([templates(unit).flatten(1) for unit in units])
        return Operator(lambda x: (x @ matrix).unflatten(1, (bins, -1)), lambda y: y.flatten(1) @ matrix.T)

    def _within_the_disk(self) -> Tensor | None:
        """(n, n): the projection onto the band's images that keep to the disk, or None if nearly all do.

        A square grid's corners leave the detector at some angles, and so can explain away a wrong image.
        """
        size, device = self.basis.size, self.cycles.device
        axis = torch.arange(size, device=device) - (size - 1) / 2
        corners = torch.hypot(axis[:, None], axis) > size / 2
        mixture = (torch.arange(len(self.cycles), device=device)[None] ** 2).sin()
        probe = self.basis.synthesize(self.coefficients(mixture))[0].square()
        if probe[corners].sum() < NEGLIGIBLE_SHARE * probe.sum():
            return None
        units = torch.eye(len(self.cycles), device=device).split(16)
        outside = torch.cat([self.basis.synthesize(self.coefficients(unit))[:, corners] for unit in units])
        shares, images = torch.linalg.eigh(outside @ outside.T)
        return (images * (shares < CORNER_SHARE)) @ images.T
