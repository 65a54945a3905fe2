"""From the right basin to the best image: what both ways of getting there share."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from tomokit.numerics import histogram
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.models import Models
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.spectrum import smooth


@dataclass(frozen=True)
class Refined:
    """One answer, for the rows that `data` has in use."""

    data: Observations
    models: Models
    poses: Poses

    counts: Tensor
    """(any bins,): the rows' posterior weights over the whole turn, as so many independent, certain angles."""

    @classmethod
    def certain(cls, data: Observations, models: Models, angles: Tensor) -> Self:
        return cls(data, models, Poses(angles[None]), histogram(angles, 720))


def residual_variance(band: Band, residuals: Tensor) -> Tensor:
    """(C, width): the variance that whitened `residuals` (rows, D) show in each mode.

    Real data miss any model by more at low frequencies than their noise explains. A fit to few rows hides
    part of that, which the share of the rows' freedom that it has used gives back.
    """
    count, width = len(residuals), len(band.basis)
    variance = smooth(band.by_mode(residuals.square().mean(0)) * band.variance, 6)
    frequencies = band.representation.frequencies[band.chosen]
    used = count * band.information / band.curvature(count)
    modes = (2 * width * frequencies).round().long().clamp_max(width - 1)
    leverage = smooth(variance.new_zeros(variance.shape).index_add_(1, modes, used), 6) / count
    return variance / (1 - leverage).clamp_min(0.2)
