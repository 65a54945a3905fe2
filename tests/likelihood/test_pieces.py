"""Each numerical piece against an answer that is found another way."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

import tomokit
from tomokit.metrics import angle_errors
from tomokit_likelihood.effects.deformation import tour
from tomokit_likelihood.engine import mixture
from tomokit_likelihood.engine.lbfgs import minimise
from tomokit_likelihood.models.binning import binned, transferred
from tomokit_likelihood.models.candidates import Candidates
from tomokit_likelihood.models.images import solve
from tomokit_likelihood.models.moments import consistent_angles
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.templates import Templates
from tomokit_likelihood.motions.smooth import follow, smoothed
from tomokit_likelihood.refinement import has_wedge


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("blocks", [1, 3])
def test_the_expectation_is_that_of_a_plain_mixture(blocks, generator, monkeypatch):
    monkeypatch.setattr(mixture, "CACHED_SCORES", 1)
    level = torch.tensor([100.0] * 3 + [0] * 3)  # Large enough to cancel in float32, were it not taken out.
    rows = torch.randn(600, 6, generator=generator) + level
    templates = torch.randn(2, 10, 6, generator=generator) + level
    log_pmf = torch.randn(2, 10, generator=generator).log_softmax(1)
    found = mixture.Mixture([part.clone for part in rows.chunk(blocks)]).expect(templates, log_pmf)

    joint = log_pmf[..., None] - (templates.double()[:, :, None] - rows).square().sum(3) / 2
    posterior = joint.softmax(1).float()
    assert torch.allclose(found.costs, -joint.logsumexp(1).float(), atol=1e-3)
    assert torch.allclose(found.counts, posterior.sum(2), rtol=1e-3)
    assert torch.allclose(found.sums, posterior @ rows, rtol=1e-3, atol=0.01)


@pytest.mark.parametrize("offsets", [None, torch.tensor([-1.0, 0, 1])])
def test_half_a_turn_gives_the_likelihood_and_the_fit_of_the_whole(offsets, make_problem, generator):
    scan, _ = tomokit.simulate("demo", size=33, count=300, snr=3, turn="full", seed=1)
    data = Observations(make_problem(scan.frames[:], scan.sigma), torch.arange(300))
    folded, whole = (Templates(data, 8, 48, scan.sigma**2, offsets, fold) for fold in (True, False))
    assert len(whole.turn.angles) == 2 * len(folded.turn.angles)
    image = whole.prior.centre + whole.prior.variance.sqrt() * torch.randn(
        whole.prior.centre.shape, generator=generator
    )
    log_pmf = torch.randn(1, 48 * (1 if offsets is None else 3), generator=generator).log_softmax(1)

    def answers(model):
        rows, templates = model.mixture(data), model(image[None])
        found = rows.expect(templates, log_pmf)
        posteriors = torch.cat(list(rows.posteriors(templates, log_pmf)), dim=1)
        return found.costs, found.weights, posteriors, solve(model, found.sums, found.counts, steps=5)

    for ours, plain in zip(answers(folded), answers(whole), strict=True):
        assert (ours - plain).norm() < 1e-3 * plain.norm()


def test_lbfgs_finds_rosenbrocks_minimum_from_every_start():
    def objective(points):
        values = [optimize.rosen(point) for point in points.numpy()]
        return torch.tensor(values), torch.tensor(np.array([optimize.rosen_der(point) for point in points.numpy()]))

    starts = torch.tensor([[-1.2, 1.0], [2.0, -1.0], [1.0, 1.0]], dtype=torch.float64)
    torch.set_default_dtype(torch.float64)
    try:
        points, values = minimise(objective, starts, 150)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.allclose(points, torch.ones_like(points), atol=1e-3)
    assert values.max() < 1e-6


def test_moments_turn_an_order_into_angles(make_problem):
    scan, truth = tomokit.simulate("shepp-logan", size=48, count=400, seed=1)
    data = Observations(make_problem(scan.frames[:]), torch.arange(400))
    evenly = torch.tensor(truth.angles.argsort().argsort() * np.pi / 400).float()
    assert np.median(angle_errors(evenly.numpy(), truth.angles)) > 2
    assert angle_errors(consistent_angles(data, evenly).numpy(), truth.angles).max() < 0.2


def test_binning_keeps_the_images_values_and_knows_its_noise(make_problem, generator):
    def blob(width):
        """exp(-r²/2s²) with s = width/8, and its projection."""
        profile = (-32 * ((torch.arange(width) - (width - 1) / 2) / width).square()).exp()
        return profile[:, None] * profile, math.sqrt(2 * math.pi) * width / 8 * profile

    rows = blob(96)[1] + 0.2 * torch.randn(500, 96, generator=generator)
    full = Observations(make_problem(rows, 0.2), torch.arange(500))
    small = binned(full, 10)
    assert small.width < 48
    image, projection = blob(small.width)
    assert float((small.layers()[:, 0] - projection).std()) == pytest.approx(small.problem.sigma, rel=0.05)

    old, new = full.problem.representation, small.problem.representation
    candidates = transferred(Candidates.of(old.to_spectral(old.analyze(blob(96)[0]))[None, None]), full, small)
    assert torch.allclose(new.synthesize(new.from_spectral(candidates.spectra[0, 0])), image, atol=0.01)


@pytest.mark.parametrize(
    ("first", "last", "wedge"), [(0, 180, False), (0, 172, False), (10, 170, True), (100, 250, True)]
)
def test_a_wedge_is_a_wide_range_that_neither_side_has_seen(first, last, wedge):
    counts = torch.zeros(360)
    counts[first:last] = 1
    assert has_wedge(counts) == wedge


def test_the_tour_goes_round_a_circle():
    points = np.exp(1j * np.random.default_rng(0).uniform(0, 2 * np.pi, 80))
    ranks = np.angle(points).argsort().argsort()
    assert set(np.diff(ranks[tour(abs(points[:, None] - points))]) % 80) in ({1}, {79})


def test_a_path_passes_over_frames_that_prefer_the_opposite_view():
    truth = torch.arange(100) * 0.05
    grid = torch.arange(120) * (2 * math.pi / 120)
    preferred = truth + math.pi * (torch.arange(100) % 7 == 3)
    costs = 200 * (grid - truth[:, None]).sin().square() - (grid - preferred[:, None]).cos()
    assert (grid[follow(costs, preferred)] - truth).abs().max() < 0.06


def test_smoothing_in_time_removes_noise_and_keeps_the_motion(generator):
    frames = torch.arange(600)[torch.arange(600) % 9 > 0]
    truth = 0.02 * frames + 0.5 * torch.sin(frames / 50)
    noisy = (truth + 0.1 * torch.randn(len(frames), generator=generator)) % (2 * math.pi)
    assert tomokit.numerics.wrap(smoothed(noisy, frames) - truth).std() < 0.03


def test_with_a_tolerance_a_fit_ends_once_the_best_has_settled_and_no_rival_can_catch_up():
    curvatures, levels, calls = torch.logspace(-2, 0, 50), torch.tensor([0.0, 1e4]), []

    def objective(points):
        calls.append(None)
        return points.square() @ curvatures / 2 + levels, points * curvatures

    _, values = minimise(objective, torch.full((2, 50), 10.0), 200, tolerance=0.01)
    assert values[0] < 0.02 and len(calls) < 60
