"""Projections that each lie off centre by their own amount."""

from dataclasses import replace

from tomokit_likelihood.effects.effect import Effect, settled
from tomokit_likelihood.model.centring import about_the_axis, centred
from tomokit_likelihood.model.observations import SURVEYED
from tomokit_likelihood.model.residuals import NEGLIGIBLE_SHIFT, Residuals
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.searching.first_solution import refitted

BETTER = 0.98  # A clearly smaller misfit is at most this share of another.
LOCATABLE = 0.03  # Of the width. Where a shift is less certain than this, centring would only line up the noise.


class Jitter(Effect):
    """Shifts so large that they mislead the search, which is then repeated on centred projections."""

    def applies(self) -> bool:
        return self.problem.shifts != "none" and not any(self.problem.instrument.sampling.unseen)

    def examine(self, solution: Solution) -> Solution:
        if self.search is None:
            return solution
        before, data, noise = solution.residuals, solution.data, solution.problem.sigma**2
        possible = data.problem.shifts == "auto" and before.slip_error < LOCATABLE * data.width
        if possible and before.typical > 1.03 * noise + 1e-4 * data.spread:
            moved = centred(data)
            if _jitters(replace(before, data=moved.first(SURVEYED))):
                other = self.search(moved)
                # The first search may merely have missed the image that the second one found.
                unmoved = settled(refitted(other, data, other.residuals.poses.angles))
                solution = unmoved if unmoved.residuals.typical < BETTER * before.typical else solution
                # Centring fits away one mode's worth of noise even where nothing has moved.
                least = min(before.typical, unmoved.residuals.typical)
                gains = other.residuals.typical + 1.5 * noise / before.freedom < BETTER * least
                solution = other if gains and _jitters(other.residuals) else solution
        if solution.data.centring is None:
            return solution
        angles = solution.all_residuals().poses.angles
        return refitted(solution, about_the_axis(solution.data, angles[0]), angles[:, :SURVEYED])


class Shifts(Effect):
    """Shifts that remain, however small, are fitted with the angles."""

    repeats = True

    def examine(self, solution: Solution) -> Solution:
        moved = solution.data.centring is not None
        shifting = solution.problem.shifts != "none" and (moved or solution.residuals.off_centre)
        return solution if shifting == solution.shifting else replace(solution, shifting=shifting)


def _jitters(residuals: Residuals) -> bool:
    """Whether the centring does more than move the image."""
    centring = about_the_axis(residuals.data, residuals.poses.angles[0]).centring
    return centring is not None and bool(centring[residuals.data.order].abs().median() > 2 * NEGLIGIBLE_SHIFT)
