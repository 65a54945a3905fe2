"""Each compiled kernel gives what its torch form gives."""

import pytest
import torch

from tomokit_likelihood.toolkit import FoldedMixture, Mixture, edge_penalty, minimise


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("tolerance", [None, 5.0])
@pytest.mark.parametrize("folded", [False, True])
@pytest.mark.parametrize(("rows", "views", "length"), [(1, 1, 2), (33, 9, 6), (2500, 37, 14), (70, 64, 102)])
def test_the_e_step(both_forms, rows, views, length, folded, tolerance):
    data, templates = 3 + 2 * randn(rows, length), 3 + randn(3, views, length, seed=1)
    log_pmf = randn(3, views * (1 + folded), seed=2).log_softmax(1)
    blocks = [lambda part=part: part for part in data.split(2100)]
    mixture = (FoldedMixture if folded else Mixture)(blocks, tolerance=tolerance)
    for ours, plain in zip(*both_forms(lambda: mixture.expect(templates, log_pmf)), strict=True):
        torch.testing.assert_close(ours, plain, rtol=1e-3, atol=1e-4 * float(plain.abs().max()))


@pytest.mark.parametrize("wild", [torch.nan, torch.inf, 1e30])
def test_a_wild_template_never_looks_like_a_better_fit(both_forms, wild):
    mixture, templates = FoldedMixture([lambda: randn(40, 6)]), randn(1, 11, 6).repeat(2, 1, 1)
    templates[1, 3, 4] = wild
    for costs in both_forms(lambda: mixture.expect(templates, torch.zeros(2, 22)).costs.sum(1)):
        assert costs[0].isfinite() and not costs[1] < costs[0]


@pytest.mark.parametrize("size", [2, 5, 37])
def test_the_edge_penalty_and_its_gradient(both_forms, size):
    images = (randn(3, size, size) * torch.tensor([0.1, 1, 30])[:, None, None]).requires_grad_()

    def evaluate():
        values = edge_penalty(images.mT)
        return values, torch.autograd.grad(values @ torch.tensor([1.0, -2, 3]), images)[0]

    torch.testing.assert_close(*both_forms(evaluate), rtol=2e-3, atol=2e-2 if size == 2 else 1e-3)


def test_lbfgs_beyond_its_memory(both_forms):
    curvatures = torch.logspace(-3, 0, 200)

    def run():
        return minimise(lambda x: (x.square() @ curvatures / 2, x * curvatures), randn(3, 200), 35)[1]

    torch.testing.assert_close(*both_forms(run), rtol=0.05, atol=0)
