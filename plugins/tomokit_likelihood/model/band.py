"""The frequencies that one stage works with."""

import math

from torch import Tensor

from tomokit_likelihood.model.observations import Observations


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
