"""How far an image's projections lie from one slice's views, by the instrument's noise model."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor
from torch.nn.functional import pad

from tomokit import Instrument, Operator
from tomokit.numerics import cosine_basis

LEAST_POWER = 0.1
"""No frequency counts as having less than this share of the mean noise. Higher weights would stall the iteration."""


@dataclass(frozen=True)
class DataTerm:
    """errors = whiten(stabilised − expected(projections)), on the columns that the detector saw.

    Methods take the `residual` (J, size), which is `sinogram` less the image's projections. A value's weight
    follows from the image, not from the value: photon counts that chance has raised would else weigh more.
    """

    instrument: Instrument

    sinogram: Tensor
    """(J, size): each view's mean line integrals."""

    stabilised: Tensor
    """(J, size): the mean of its members' stabilised values. Unlike a mean of logarithms, it has a known bias."""

    def errors(self, residual: Tensor) -> Tensor:
        """(J, seen columns): white, and of one variance, if the image is right."""
        if not self.instrument.is_linear:
            residual = self.stabilised - self.instrument.expected(self.sinogram - residual)
        return self._whiten(residual)

    def jacobian(self, residual: Tensor) -> Operator:
        """From a small change of the projections to the fall in `errors`."""
        if self.instrument.is_linear:
            return self._whiten
        slope, whiten = self.instrument.slope(self.sinogram - residual), self._whiten
        return Operator(lambda change: whiten(slope * change), lambda errors: slope * whiten.T(errors))

    def weight_at(self, frequencies: Tensor) -> Tensor:
        """A typical value's weight at `frequencies`, in cycles per column. It is 1 for white noise."""
        power = self._spectrum
        weights = 1 / power[(frequencies * (2 * len(power))).long().clamp_max(len(power) - 1)]
        if self.instrument.is_linear:
            return weights
        return weights * self.instrument.slope(self.sinogram)[..., self._seen].square().mean()

    @property
    def _seen(self) -> slice:
        return self.instrument.seen(self.sinogram.shape[-1])

    @cached_property
    def _spectrum(self) -> Tensor:
        return self.instrument.spectrum(self._seen.stop - self._seen.start, self.sinogram.device).clamp_min(LEAST_POWER)

    @cached_property
    def _whiten(self) -> Operator:
        """(J, size) → (J, seen columns). Coloured noise is taken to its cosine modes, which are independent."""
        width, seen = self.sinogram.shape[-1], self._seen
        if (self._spectrum == 1).all():
            return Operator(
                lambda values: values[..., seen], lambda errors: pad(errors, (seen.start, width - seen.stop))
            )
        modes = cosine_basis(len(self._spectrum), self.sinogram.device) * self._spectrum.rsqrt()
        matrix = pad(modes, (0, 0, seen.start, width - seen.stop))
        return Operator(lambda values: values @ matrix, lambda errors: errors @ matrix.T)
