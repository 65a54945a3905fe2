"""The likelihood of projections that each show one of several objects."""

import torch
from torch import Tensor

from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.mixture import Expectation


class JointClasses(Marginal):
    """Every K consecutive candidates make one answer. A row's class is summed over, like its angle."""

    shares: Tensor
    """(S, K): each class's share of the rows. A fit holds them."""

    def refit(self, candidates: Candidates, shares: Tensor, evaluations: int) -> tuple[Candidates, Tensor, Tensor]:
        """The improved candidates (S·K), the shares that go with them, and each answer's cost (S,)."""
        self.shares, self.members = shares, shares.shape[1]
        candidates, costs = self.fit(candidates, evaluations)
        counts = self.expect(candidates).weights.sum(1).view_as(shares) + 1
        return candidates, counts / counts.sum(1, keepdim=True), costs

    def scores(self, candidates: Candidates, shares: Tensor) -> Tensor:
        """(S, K, rows): the logarithm of each row's joint probability with each class."""
        return shares.log()[..., None] - self.mixture.expect(*self._arguments(candidates)).costs.unflatten(
            0, shares.shape
        )

    def _expect(self, templates: Tensor, log_pmf: Tensor) -> Expectation:
        (answers, members), views = self.shares.shape, templates.shape[1]
        # A folded mixture takes the poses of all the templates first, and then those of all their mirror images.
        log_pmf = log_pmf.view(answers, members, -1, views) + self.shares.log()[..., None, None]
        costs, sums, counts, weights = self.mixture.expect(
            templates.reshape(answers, members * views, -1), log_pmf.transpose(1, 2).flatten(1)
        )
        weights = weights.reshape(answers, -1, members, views).transpose(1, 2).reshape(len(templates), -1)
        return Expectation(costs, sums.reshape_as(templates), counts.reshape(-1, views), weights)

    def _rows_of_each(self) -> list[float]:
        return (self.count * self.shares).flatten().tolist()


def drawn(scores: Tensor, generator: torch.Generator) -> Tensor:
    """(K, rows) → (rows,): a class for each row, drawn from its posterior.

    The rows that a class gets in this way are distributed as its own are. The most probable ones would not be.
    """
    chances = torch.rand(scores.shape[1], generator=generator, device=scores.device)
    return (scores.softmax(0).cumsum(0)[:-1] < chances).sum(0)
