"""The fit, the test and the search, against dense linear algebra, SciPy and closed forms."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from tomokit import Operator
from tomokit_likelihood.engine.fit import accelerated_fit
from tomokit_likelihood.toolkit import Gaussian, Linearisation, Quadratic, Unknowns, basin_hopping, fit, prefer

FRAMES, VALUES, PIXELS = 12, 9, 5
DEVIATIONS = {"angles": 0.7, "across": 0.3, "beam": 2.0}


@pytest.fixture
def randn(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)


@pytest.fixture
def linear(randn):
    matrix = randn(FRAMES, VALUES, PIXELS)
    return Linearisation(
        unknowns=Unknowns(randn(1, PIXELS), {"angles": randn(FRAMES), "across": randn(FRAMES)}, {"beam": randn(2)}),
        residuals=randn(FRAMES, VALUES),
        residuals_at=None,
        by_image=Operator(
            lambda x: torch.einsum("ldn,bn->bld", matrix, x), lambda y: torch.einsum("ldn,bld->bn", matrix, y)
        ),
        by_own={"angles": randn(FRAMES, VALUES), "across": randn(FRAMES, VALUES)},
        by_shared={"beam": randn(2, FRAMES, VALUES)},
        image_prior=Quadratic(0.0, lambda x: 3 * x, lambda x: x / 100),
        priors={name: Gaussian(0.0, deviation) for name, deviation in DEVIATIONS.items()},
        weights=1 + randn(FRAMES).square(),
    )


def flat(unknowns):
    return torch.cat([unknowns.image[0], *unknowns.own.values(), *unknowns.shared.values()])


def dense(linear):
    """The whole normal matrix and its right side, with nothing eliminated."""
    columns = [linear.by_image(torch.eye(PIXELS, dtype=torch.float64))]
    columns += [torch.eye(FRAMES)[..., None] * slopes for slopes in linear.by_own.values()]
    design, weights = torch.cat([*columns, linear.by_shared["beam"]]), linear.weights
    own = [weights / DEVIATIONS[name] ** 2 for name in linear.by_own]
    precisions = torch.cat([torch.full((PIXELS,), 3.0), *own, torch.full((2,), DEVIATIONS["beam"] ** -2)])
    weighted = (design * weights[:, None]).flatten(1)
    matrix = weighted @ design.flatten(1).T + precisions.diag()
    return matrix, weighted @ linear.residuals.flatten() - precisions * flat(linear.unknowns)


def test_a_step_solves_the_whole_normal_equations(linear):
    torch.testing.assert_close(flat(linear.step(30)), torch.linalg.solve(*dense(linear)))


def test_a_penalty_gives_the_step_of_the_gaussian_prior_that_it_equals(linear):
    step = replace(linear, penalty=lambda image: 3 * image.square().sum() / 2).step(60)
    torch.testing.assert_close(flat(step), torch.linalg.solve(*dense(linear)), rtol=0, atol=1e-4)


def test_the_covariance_lets_all_else_follow(linear):
    torch.testing.assert_close(linear.covariance(30), dense(linear)[0].inverse()[-2:, -2:])


def test_the_evidence_is_the_gaussian_integral_at_each_frames_own_noise_level(linear):
    for frame, found in enumerate(linear.evidence()):
        slopes = torch.stack([DEVIATIONS[name] * each[frame] for name, each in linear.by_own.items()])
        about_zero = linear.residuals[frame] + sum(
            linear.unknowns.own[name][frame] * each[frame] for name, each in linear.by_own.items()
        )
        covariance = torch.eye(VALUES) + slopes.T @ slopes
        level = about_zero @ covariance.inverse() @ about_zero / VALUES
        expected = -stats.multivariate_normal(cov=level * covariance).logpdf(about_zero)
        assert float(found) == pytest.approx(expected - VALUES / 2 * (1 + math.log(math.tau)))


def test_a_held_out_frame_has_no_say_in_its_own_template(linear):
    changed = linear.residuals.clone()
    changed[3] += 100
    gaps = replace(linear, residuals=changed).held_out(30).residuals - linear.held_out(30).residuals
    torch.testing.assert_close(gaps[3], torch.full_like(gaps[3], 100))
    assert (gaps.abs().amax(1) > 1e-6).sum() == 1 + FRAMES // 2


@pytest.mark.parametrize("method", [fit, partial(accelerated_fit, tolerance=1e-7)])
def test_the_fit_ends_where_scipy_does(method, randn):
    """Each frame is one wave of unknown height, at a phase of its own."""
    places = torch.linspace(0, 6, 40, dtype=torch.float64)
    frames = 300 * (places + 0.4 * randn(FRAMES, 1)).sin() + randn(FRAMES, 40)

    def residuals(unknowns):
        return frames - unknowns.image * (places + unknowns.own["angles"][:, None]).sin()

    def linearised(unknowns):
        phases = places + unknowns.own["angles"][:, None]
        return Linearisation(
            unknowns=unknowns,
            residuals=residuals(unknowns),
            residuals_at=residuals,
            by_image=Operator(lambda x: x[..., None] * phases.sin(), lambda y: (y * phases.sin()).sum((1, 2))[:, None]),
            by_own={"angles": unknowns.image * phases.cos()},
            image_prior=Quadratic(0.0, torch.zeros_like, torch.clone),
            weights=torch.ones(FRAMES, dtype=torch.float64),
        )

    start = Unknowns(frames.new_full((1, 1), 200), {"angles": frames.new_zeros(FRAMES)})
    found = flat(method(linearised, start, 60, 3))
    expected = optimize.least_squares(
        lambda x: (frames.numpy() - x[0] * np.sin(places.numpy() + x[1:, None])).ravel(), flat(start).numpy()
    ).x
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_chance_is_seldom_preferred_and_a_real_gain_nearly_always(randn):
    trials = randn(400, 2, 500)
    # One-sided at two standard errors with 31 degrees of freedom: under 3%, and so 12 ± 3 of 400.
    assert sum(prefer(*pair) for pair in trials) < 30
    assert sum(prefer(ours - 0.4, theirs) for ours, theirs in trials) > 390


def test_a_gain_in_one_sector_or_within_a_larger_misfit_is_not_preferred(randn):
    angles = torch.randperm(640, generator=torch.Generator().manual_seed(0)) * (math.pi / 640)
    local, nothing = -50.0 * (angles < 0.09), torch.zeros(640)
    assert prefer(local, nothing) and not prefer(local, nothing, angles)
    assert prefer(nothing - 1, nothing, angles, unexplained=1) and not prefer(nothing - 1, nothing, angles, 10)


@dataclass
class Points:
    values: torch.Tensor

    @classmethod
    def joined(cls, batches):
        return cls(torch.cat([batch.values for batch in batches]))

    def __len__(self):
        return len(self.values)

    def __getitem__(self, chosen):
        return Points(self.values[chosen])


def test_hops_replace_only_their_parent_and_stop_when_they_gain_nothing():
    parents = []

    def hop(leader):
        parents.append(float(leader.values))
        return Points(leader.values + torch.tensor([-10.0, 10.0]))

    pool, costs = basin_hopping(Points(torch.tensor([31.0, 40.0])), hop, lambda each: (each, each.values.abs()), 10)
    assert parents == [31, 21, 11, 1] and pool.values.tolist() == costs.tolist() == [1, 40]
