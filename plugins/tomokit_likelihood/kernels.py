"""The inner step beside its bare matrix products, for `tomokit bench speed`."""

from collections.abc import Callable

import torch

from tomokit import Problem
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.observations import Observations


def likelihood_kernels(problem: Problem) -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
    """The likelihood and its gradient with respect to the templates, at full resolution on the model's bins."""
    data, bins = Observations.of(problem), problem.angle_model.bins
    band = Band(data, torch.inf, bins, max(problem.sigma**2, 1e-3 * data.spread))
    mixture = data.mixture(band.whiten)
    half = band.whiten(data.layers(slice(bins // 2)))[None]
    log_pmf = half.new_zeros(1, 2, bins // 2)

    def ours() -> object:
        costs, sums, counts = mixture.expect(half, log_pmf)
        return costs.sum(), counts.sum(1)[..., None] * half - sums

    rows = problem.layers.flatten(1)
    templates, scores = rows[:bins].clone(), rows.new_empty(len(rows), bins)
    return {"likelihood": (ours, lambda: torch.mm(rows, templates.T, out=scores).T @ rows)}
