"""Projections of something else."""

from dataclasses import replace

from tomokit_likelihood.effects.effect import Effect
from tomokit_likelihood.model.solution import Solution

MISLEADING_SHARE = 0.005  # So many stray rows may have led the search astray.


class ForeignViews(Effect):
    """The search is repeated without the rows that fit no view. The refinement always leaves such rows out."""

    def examine(self, solution: Solution) -> Solution:
        residuals = solution.residuals
        if self.search is None or len(residuals.inliers()) >= (1 - MISLEADING_SHARE) * len(residuals.data):
            return solution
        return replace(self.search(solution.all_residuals().inliers()), data=solution.data)
