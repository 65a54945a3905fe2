"""Angles for a few clear frames that no rigid object explains, such as those of a living, diffracting cell."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit import Finding
from tomokit_likelihood.engine.holdout import prefer
from tomokit_likelihood.engine.lbfgs import minimise
from tomokit_likelihood.models.candidates import learns
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.solution import Solution
from tomokit_likelihood.models.spectrum import smooth
from tomokit_likelihood.starts import TURNS

FALL = 0.35  # Power falls by e over this share of the angular orders that a mode can hold.
UNMIRRORED = 0.3  # The power of the orders that line integrals forbid, against that of the others.
JITTER = 0.1  # The variance that no two frames share, against that which they do.
BEND_HARMONICS = 8
STEPS = 30
MOST_FRAMES = 600  # The tour's cost grows as the cube of this.
COARSE_MODES = range(1, 6)  # Diffraction and drift spoil these least.
FINE_MODES = range(6, 24)
TOUR_LAYERS = 8
GRID = math.radians(5)

NOT_RIGID = Finding(
    "doubtful",
    "No rigid object explains the frames, so the angles come from how each frame differs from the next. "
    "Expect errors of several degrees.",
    "Diffraction, a tilted axis or a changing object does this. A range of --rows may fit better.",
)


def chained(solution: Solution, layers: Tensor, angles: Tensor) -> Tensor | None:
    """(rows,): angles from the likeness of the frames' `layers`, if they predict better than the rigid fit's `angles`.

    They are fitted to the coarse modes, and tested on the fine ones.
    """
    problem, (count, depth, width) = solution.problem, layers.shape
    blind = len(solution.rivals) > 0 and learns(problem.angle_model)
    if not (blind and depth > 1 and count <= MOST_FRAMES and width >= FINE_MODES.stop):
        return None
    data = replace(solution.data, problem=replace(problem, layers=layers))
    found, fine = _chained_angles(data), GaussianProcess(data, FINE_MODES)
    # On one grid, so that the course of the angles decides, and not how closely each was fitted to its frame.
    ours, theirs = (fine.costs((each / GRID).round() * GRID) for each in (found, angles))
    return found if prefer(ours, theirs) else None


class GaussianProcess:
    """Each cosine mode of each layer as a Gaussian process in θ.

    All it asks is that near views look alike, and opposite ones somewhat like mirror images.
    """

    def __init__(self, data: Observations, modes: range) -> None:
        """Only these cosine `modes` are used."""
        values = _whitened_modes(data)[..., modes.start : modes.stop]
        # A bright feature must not make its frames count for more.
        self.values = (values / values.square().mean((1, 2), keepdim=True).add(1e-12).sqrt()).permute(2, 0, 1).double()
        index = torch.arange(modes.start, modes.start + len(self.values), device=values.device)[:, None]
        reach = math.pi * index * data.diameter / (2 * data.width) + 1.5
        self.orders = torch.arange(math.ceil(1.2 * float(reach.max())), device=values.device)
        power = torch.exp(-self.orders / (FALL * reach)) * torch.where((self.orders + index) % 2 == 0, 1, UNMIRRORED)
        power = power / power.sum(1, keepdim=True) + (self.orders == 0)
        self.amplitudes = (power / JITTER).sqrt().repeat(1, 2)[:, None]

    def costs(self, angles: Tensor) -> Tensor:
        """(processes,): the negative log-likelihoods of `angles` (rows,), each at its most likely scale."""
        phases = angles.double()[:, None] * self.orders
        features = torch.cat([phases.cos(), phases.sin()], dim=1) * self.amplitudes
        factor = torch.linalg.cholesky(features.mT @ features + torch.eye(features.shape[2], device=angles.device))
        explained = torch.linalg.solve_triangular(factor, features.mT @ self.values, upper=False)
        left = self.values.square().sum(1) - explained.square().sum(1) + 1e-9
        return (len(angles) / 2 * left.log() + factor.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)).flatten()

    def fit(self, angles: Tensor) -> Tensor:
        """Likelier angles. Smooth bends have variables of their own, or they would be the last to converge."""
        orders = torch.arange(1, BEND_HARMONICS + 1, device=angles.device)
        bends = torch.cat([(orders * angles[:, None]).cos() / orders, (orders * angles[:, None]).sin() / orders], dim=1)
        scale = self.values.numel() ** -0.5

        def unpack(point: Tensor) -> Tensor:
            return angles + scale * (8 * bends @ point[0, len(angles) :] + 3 * point[0, : len(angles)])

        @torch.enable_grad()
        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            cost = self.costs(unpack(point)).sum()
            return cost.detach()[None], torch.autograd.grad(cost, point)[0]

        return unpack(minimise(objective, angles.new_zeros(1, sum(bends.shape)), STEPS)[0])


def _whitened_modes(data: Observations) -> Tensor:
    """(rows, C, width): each cosine mode's distance from its mean, in units of the usual such distance."""
    deviations = data.modes - data.modes.mean(0)
    return deviations / smooth(deviations.square().mean(0), 6).add(1e-12).sqrt()


def _chained_angles(data: Observations) -> Tensor:
    """(rows,): the frames in a chain, each as far from the last as it looks, over the likeliest part of a turn."""
    features = _whitened_modes(data)[:, :TOUR_LAYERS, : FINE_MODES.stop].flatten(1)
    distances = torch.cdist(features, features)
    if data.problem.ordered:
        chain, turns = data.order.argsort(), TURNS
    else:
        chain, turns = _open_tour(distances), tuple(turn for turn in TURNS if turn <= 1)
    steps = distances[chain, chain.roll(1)]
    steps[0] = steps.median()
    progress, coarse = (steps.cumsum(0) / steps.sum())[chain.argsort()], GaussianProcess(data, COARSE_MODES)
    return min(
        (coarse.fit(2 * math.pi * turn * progress) for turn in turns), key=lambda one: float(coarse.costs(one).sum())
    )


def _open_tour(distances: Tensor) -> Tensor:
    """(L,): the round trip for `distances` (L, L), cut at its longest leg, where a part of a turn has its gap."""
    chain = torch.as_tensor(tour(distances.cpu().double().numpy()), device=distances.device)
    return chain.roll(-1 - int(distances[chain, chain.roll(-1)].argmax()))


def tour(distances: NDArray[np.float64]) -> NDArray[np.intp]:
    """A short round trip through all points: always to the nearest, and then uncrossed."""
    visits, unvisited = [0], np.arange(len(distances)) > 0
    while unvisited.any():
        visits.append(int(np.where(unvisited, distances[visits[-1]], np.inf).argmin()))
        unvisited[visits[-1]] = False
    order = np.array(visits)
    while True:
        between = distances[np.ix_(order, order)]
        legs = np.roll(between, -1, 1).diagonal()
        savings = np.triu(legs[:, None] + legs - between - np.roll(between, (-1, -1), (0, 1)), 2)
        first, last = divmod(int(savings.argmax()), len(order))
        if savings[first, last] <= 1e-6 * legs.mean():
            return order
        order[first + 1 : last + 1] = order[last:first:-1].copy()
