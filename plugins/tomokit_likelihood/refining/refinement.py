"""From a coarse solution to the best image, by the way that suits how well one projection fixes its angle."""

import math

from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Report
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.residuals import Residuals
from tomokit_likelihood.model.solution import Refined, Solution
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.clean import refine_clean
from tomokit_likelihood.refining.noisy import offset_grid, refine_noisy
from tomokit_likelihood.searching.starts import from_angles

CERTAIN = math.radians(0.5)  # An angle known this well is better fitted than summed over.


def refine(solution: Solution, options: MarchOptions, report: Report) -> Refined:
    data, best, residuals = solution.data, solution.candidates[:1], solution.all_residuals()
    if solution.held is not None:
        model = ForwardModel(data, math.inf, schedule.grid_bins(data.diameter / 2), residuals.typical)
        return Refined.certain(data, from_angles(data, model, solution.held[None]), solution.held)
    if residuals.angle_error < CERTAIN:
        return refine_clean(residuals.inliers(), solution.candidates, solution.shifting, options, report)
    offsets = None
    if solution.shifting:
        data, offsets = offset_grid(data, residuals)
        residuals = Residuals.of(data, best, solution.angle_model, offsets)
    return refine_noisy(residuals.inliers(), best, residuals, offsets, options, report)
