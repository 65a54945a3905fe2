import numpy as np
import pytest
import torch

from tomokit import InputError
from tomokit.numerics import align_angles, shift, wrap
from tomokit.simulation import phantom, project
from tomokit_graph import GraphLaplacian, MomentGraph

COUNT = 800


@pytest.fixture
def angles(seed, request):
    """Uneven and shuffled. Unless `independent`, no two are tied to rounding and no chance gap cuts the ring."""
    rng = np.random.default_rng(seed)
    if getattr(request, "param", None) == "independent":
        even = rng.uniform(0, 2 * np.pi, COUNT)
    else:
        even = np.pi * ((rng.permutation(COUNT) + rng.uniform(0.25, 0.75, COUNT)) / COUNT + rng.integers(2, size=COUNT))
    return even + 0.25 * np.sin(2 * even)


@pytest.fixture
def sinogram(angles, seed):
    def make(size=32, name="demo", snr=np.inf):
        clean = project(phantom(name, size), angles)
        sigma = float(np.sqrt(clean.var() / snr))
        return clean + sigma * np.random.default_rng(seed + 1).normal(size=clean.shape), sigma

    return make


def degrees_off(found, truth):
    truth = torch.tensor(truth, dtype=torch.float32)
    sign, offset = align_angles(found, truth)
    return wrap(sign * found + offset - truth).abs().rad2deg()


def evenly(angles):
    """The angles that keep the cyclic order of these and their opposites, at equal steps."""
    both = np.concatenate([angles, angles + np.pi]) % (2 * np.pi)
    return both.argsort().argsort()[: len(angles)] * np.pi / len(angles)


def verdicts(estimate):
    return {finding.verdict for finding in estimate.findings}


@pytest.fixture
def solve(make_problem):
    return lambda solver, data, sigma=0.0: solver.solve(make_problem(data, sigma, "pixel"))


@pytest.mark.parametrize("size", [32, 33])
def test_glt_finds_the_exact_cyclic_order_of_clean_projections(size, solve, sinogram, angles):
    estimate = solve(GraphLaplacian(), *sinogram(size=size))
    assert degrees_off(estimate.angles, evenly(angles)).max() < 0.01
    assert estimate.image is None and not estimate.findings


def test_glt_sorts_noisy_projections(solve, sinogram, angles):
    assert degrees_off(solve(GraphLaplacian(), *sinogram(snr=30)).angles, evenly(angles)).median() < 3


def test_glt_uses_every_layer(solve, sinogram, angles):
    layers = np.stack([sinogram(name=name)[0] for name in ("round", "demo")], axis=1)
    assert degrees_off(solve(GraphLaplacian(), layers).angles, evenly(angles)).median() < 0.3


@pytest.mark.parametrize("angles", ["independent"], indirect=True)
def test_a_disconnected_graph_is_reported_and_still_gives_an_order(solve, sinogram, angles):
    estimate = solve(GraphLaplacian(neighbours=3), *sinogram())
    assert "disconnected" in estimate.findings[0].reason
    assert degrees_off(estimate.angles, evenly(angles)).max() < 1


@pytest.mark.parametrize("centred", [False, True])
def test_made_finds_uneven_angles(centred, solve, sinogram, angles):
    data = torch.tensor(sinogram()[0], dtype=torch.float32)
    if centred:
        data = shift(data, -(data @ (torch.arange(32) - 15.5)) / data.sum(1))
    estimate = solve(MomentGraph(), data)
    assert degrees_off(estimate.angles, angles).median() < 1.5
    assert not estimate.findings


def test_made_says_that_noise_defeats_it(solve, sinogram):
    estimate = solve(MomentGraph(), *sinogram(snr=3))
    assert estimate.findings[0].verdict == "failed" and "too noisy" in estimate.findings[0].reason


@pytest.mark.parametrize(("solver", "placed"), [(GraphLaplacian, evenly), (MomentGraph, np.asarray)])
def test_projections_beyond_the_graph_are_placed_among_its_nodes(solver, placed, solve, sinogram, angles):
    assert degrees_off(solve(solver(nodes=600), *sinogram()).angles, placed(angles)).quantile(0.9) < 5


@pytest.mark.parametrize("solver", [GraphLaplacian, MomentGraph])
class TestHopelessData:
    def test_a_mirror_symmetric_object_gives_no_circle(self, solver, solve, sinogram):
        estimate = solve(solver(), *sinogram(name="mirrored"))
        assert any("circle" in finding.reason for finding in estimate.findings)

    def test_pure_noise_fails(self, solver, solve, seed):
        assert "failed" in verdicts(solve(solver(), np.random.default_rng(seed).normal(size=(300, 16)), 1.0))

    @pytest.mark.parametrize("data", [np.zeros((50, 16)), np.ones((50, 15)), np.eye(4), np.tile(np.eye(8), (9, 1))])
    def test_degenerate_data_still_give_angles(self, solver, data, solve):
        assert solve(solver(), data).angles.isfinite().all()

    def test_too_few_projections_are_refused(self, solver, solve):
        with pytest.raises(InputError, match="at least 4 projections"):
            solve(solver(), np.eye(8)[:3])
