import math
from functools import partial

import torch
from pydantic import Field
from torch import Tensor

from tomokit import Estimate, Monitor, Operator, Options, Problem, Solver
from tomokit.numerics import conjugate_gradients


class MatchOptions(Options):
    rounds: int = Field(20, ge=1)
    """How many times to fit the image and match the projections to it."""

    templates: int = Field(720, ge=8)
    """The number of templates over the full turn."""

    steps: int = Field(10, ge=1)
    """Conjugate-gradient steps for each fit. Stopping early keeps noise out."""


class ProjectionMatching(Solver):
    """Refines angles by fitting an image and giving each projection the angle of its nearest template."""

    name = "match"
    default_representation = "cosine"
    takes_start = True
    options_type = MatchOptions
    options: MatchOptions

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        basis, data, options = problem.representation, problem.projections, self.options
        spacing = math.tau / options.templates
        project = problem.projector.at(torch.arange(options.templates, device=problem.device) * spacing)

        start = start or problem.registry.get(Solver, "glt")().solve(problem)
        coefficients = data.new_zeros(len(basis)) if start.image is None else basis.analyze(start.image)
        if start.angles is None:
            nearest = torch.cdist(data, project(coefficients)).argmin(1)
        else:
            nearest = (start.angles.nan_to_num() / spacing).round().long() % options.templates

        for done in range(1, options.rounds + 1):
            coefficients = self._fit(project, data, nearest, coefficients)
            distances, nearest = torch.cdist(data, project(coefficients)).min(1)
            image = partial(basis.synthesize, coefficients)
            monitor.progress(done / options.rounds, "matching", distances.square().mean(), image)
        return Estimate(image=basis.synthesize(coefficients), angles=nearest * spacing)

    def _fit(self, project: Operator, data: Tensor, nearest: Tensor, guess: Tensor) -> Tensor:
        """Least squares, which needs only the count and the sum of the projections at each angle."""
        counts = nearest.bincount(minlength=self.options.templates)[:, None]
        sums = data.new_zeros(len(counts), data.shape[1]).index_add_(0, nearest, data)
        return conjugate_gradients(lambda c: project.T(counts * project(c)), project.T(sums), guess, self.options.steps)
