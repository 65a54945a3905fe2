"""The built-in priors keep the contract, and its check names each way of breaking it."""

import pytest
import torch

import tomokit
from tomokit.testing import check_prior, check_solver
from tomokit_linear.fbp import FilteredBackProjection


def test_the_built_in_priors(registry):
    check_prior(registry.get(tomokit.Prior, "edges"))


def squares(images):
    return images.square().sum((1, 2))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "either `penalty` or `denoise`"),
        ({"penalty": lambda self, x, noise: squares(x), "options_type": tomokit.Options}, "PriorOptions"),
        ({"penalty": lambda self, x, noise: squares(x).sum()}, r"shape \(2,\)"),
        ({"penalty": lambda self, x, noise: squares(x.detach())}, "no finite gradient"),
        ({"penalty": lambda self, x, noise: squares(x).sqrt()}, "no finite gradient"),
        ({"penalty": lambda self, x, noise: squares(x) + squares(x.detach())}, "whole slope"),
        ({"penalty": lambda self, x, noise: -squares(x)}, "disfavour noise"),
        ({"penalty": lambda self, x, noise: squares(x - x.mean(0))}, "by itself"),
        ({"denoise": lambda self, x, noise: x[:, None]}, "shape"),
        ({"denoise": lambda self, x, noise: x / x.max()}, "NaN"),
        ({"denoise": lambda self, x, noise: x * torch.rand_like(x)}, "same answer"),
    ],
)
def test_a_broken_promise_is_named(members, message):
    faulty = type("Faulty", (tomokit.Prior,), {"name": "faulty", "__doc__": "Faulty.", **members})
    with pytest.raises(AssertionError, match=message):
        check_prior(faulty)


def test_a_solver_that_only_claims_to_honour_a_prior_is_caught(registry):
    class Boastful(FilteredBackProjection):
        """Ignores the prior."""

        honours_prior = True

    with pytest.raises(AssertionError, match="honours_prior"):
        check_solver(Boastful, registry=registry)
