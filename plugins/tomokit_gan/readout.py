"""The instrument, as the game meets it: real and simulated projections on a scale where the noise is white."""

from collections.abc import Callable

import torch
from torch import Tensor

from tomokit import Problem
from tomokit_gan.generator import Band

Adjoint = Callable[[Tensor], Tensor]


def whitened(problem: Problem, projections: Tensor) -> Tensor:
    """(L, size) → (L, seen columns): measured projections, whose noise is now white and has the problem's σ."""
    return problem.instrument.whiten(problem.instrument.stabilise(projections))


def band_of(problem: Problem, cycles: float, confined: bool = False) -> Band:
    """The band that shows in up to `cycles` across the columns that were seen."""
    size = problem.representation.size
    return Band(problem.projector, cycles * (size / (size - sum(problem.instrument.sampling.unseen))), confined)


class Templates:
    """What `whitened` projections times `axes` (seen columns, F) are on average, at `bins` angles round the turn."""

    def __init__(self, problem: Problem, band: Band, bins: int, axes: Tensor, tabulated: bool = False) -> None:
        self._instrument = problem.instrument
        columns = torch.eye(band.basis.size, device=axes.device)
        self._transform = problem.instrument.whiten(columns) @ axes
        # With no curve between them, the projector and the transform are one smaller operator.
        transform = self._transform if problem.instrument.is_linear else columns
        self._project = (band.tabulated_templates if tabulated else band.templates)(bins, transform, problem)

    def __call__(self, spectrum: Tensor) -> tuple[Tensor, Adjoint]:
        """(S, n) → (S, bins, F), and the map that takes a gradient by those to one by `spectrum`."""
        views = self._project(spectrum)
        if self._instrument.is_linear:
            return views, self._project.T

        def adjoint(gradient: Tensor) -> Tensor:
            return self._project.T(gradient @ self._transform.T * self._instrument.slope(views))

        return self._instrument.expected(views) @ self._transform, adjoint
