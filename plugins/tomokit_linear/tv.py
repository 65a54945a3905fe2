"""The solver `tv`."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from tomokit import Estimate, Finding, Monitor, Options, Problem, Solver
from tomokit_linear.admm import Admm, Iterate
from tomokit_linear.views import Views

FREE_SHARE = 0.25
"""The share of the iterations that run without constraints, to learn how well the data can be fitted."""

CONFLICT = 1.5
"""Constraints that multiply the misfit by more than this are contradicted by the data. True ones barely raise it."""


class TvOptions(Options):
    strength: float = Field(0.9, gt=0)
    """The weight of the total variation, in units of the noise. The default is near the best at any noise level."""

    iterations: int = Field(60, ge=4)
    """ADMM steps for each slice. A missing wedge goes on filling in for several hundred."""

    constraints: Literal["auto", "always", "never"] = "auto"
    """When to impose the representation's constraints: `auto` drops them where the data contradict them."""


class TotalVariation(Solver):
    """Least squares with a total-variation prior, from known angles.

    Each layer is solved by itself, so its image does not depend on the others or on their common scale.
    """

    name = "tv"
    default_representation = "pixel"
    needs_angles = True
    takes_start = True
    options_type = TvOptions
    options: TvOptions

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        views, basis = Views.of(problem), problem.representation
        project, slices = problem.projector.at(views.angles), len(views.means)
        starts = problem.layers.new_zeros(len(basis))
        if start is not None and start.image is not None:
            starts = basis.analyze(start.image)

        def report(index: int, fraction: float, misfit: Tensor, image: Callable[[], Tensor]) -> None:
            monitor.progress((index + fraction) / slices, "total variation", misfit, image)

        images, released = [], 0
        for index, (sinogram, first) in enumerate(zip(views.means, starts.expand(slices, -1), strict=True)):
            admm = Admm(project, basis, sinogram, views.counts[:, None], problem.sigma, self.options.strength)
            coefficients, conflict = self._fit(admm, first, partial(report, index))
            images.append(basis.synthesize(coefficients))
            released += conflict
        note = Finding(
            "reliable",
            f"The data contradict the constraints of {basis.name!r} (such as no negative values), so they were dropped.",
            "Impose them anyway with --set constraints=always.",
        )
        image = torch.stack(images).squeeze(0)
        return Estimate(image=image, angles=problem.angles, findings=(note,) if released else ())

    def _fit(self, admm: Admm, first: Tensor, report: Callable[..., None]) -> tuple[Tensor, bool]:
        """One slice's coefficients, and whether the constraints had to be dropped."""
        total, policy = self.options.iterations, self.options.constraints
        switch = round(FREE_SHARE * total)

        def advance(iterate: Iterate, steps: range, constrained: bool, reporting: bool = True) -> Iterate:
            for step in steps:
                iterate = admm.step(iterate, constrained)
                if reporting:
                    image = partial(admm.basis.synthesize, iterate.feasible)
                    report((step + 1) / total, admm.misfit(iterate.residual), image)
            return iterate

        free = advance(admm.begin(first), range(switch), constrained=False)
        final = advance(free, range(switch, total), constrained=policy != "never")
        if policy == "auto":
            misfit = admm.misfit(admm.sinogram - admm.project(final.feasible))
            if misfit > CONFLICT * admm.misfit(free.residual):
                return advance(free, range(switch, total), constrained=False, reporting=False).feasible, True
        return final.feasible, False
