"""The inner step beside its bare matrix products, for `tomokit bench speed`."""

from collections.abc import Callable

import torch

from tomokit import Problem
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.observations import Observations


def likelihood_kernels(problem: Problem) -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
    """The likelihood and its gradient with respect to the templates, at full resolution on the model's bins."""
    data, bins = Observations.of(problem), problem.angle_model.bins
    model = ForwardModel(data, torch.inf, bins, data.annealed(1e-3))
    mixture = model.mixture(data)
    half = model.whitening(data.layers(slice(len(model.turn.angles))))[None]
    log_pmf = half.new_zeros(1, bins)

    def ours() -> object:
        costs, sums, counts, _ = mixture.expect(half, log_pmf)
        return costs.sum(), counts[..., None] * half - sums

    rows = problem.layers.flatten(1)
    templates, scores = rows[:bins].clone(), rows.new_empty(len(rows), bins)
    return {"likelihood": (ours, lambda: torch.mm(rows, templates.T, out=scores).T @ rows)}
