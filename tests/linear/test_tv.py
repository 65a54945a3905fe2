from dataclasses import replace

import numpy as np
import pytest
import torch

from tomokit import Estimate, InputError, Monitor
from tomokit.numerics import resample, total_variation
from tomokit.simulation import phantom, project, simulate
from tomokit_linear import FilteredBackProjection, TotalVariation
from tomokit_linear.views import Views

SIZE = 32
IMAGE = phantom("chest", SIZE)
ANGLES = np.random.default_rng(0).uniform(0, 2 * np.pi, 400)


def error(estimate, image=IMAGE):
    return np.sqrt(np.mean((estimate.image.numpy() - image) ** 2))


@pytest.fixture
def scan(make_problem):
    def make(image=IMAGE, sigma=0.0, angles=ANGLES, representation="pixel"):
        data = project(image, angles) + sigma * np.random.default_rng(1).normal(size=(len(angles), SIZE))
        return make_problem(data, sigma, representation, angles=torch.tensor(angles, dtype=torch.float32))

    return make


@pytest.mark.parametrize(("representation", "limit"), [("pixel", 0.01), ("hb", 0.02), ("disk", 0.02)])
def test_clean_data_give_the_object(representation, limit, scan):
    assert error(TotalVariation().solve(scan(representation=representation))) < limit


@pytest.mark.parametrize("sigma", [0.5, 2, 8])
def test_the_weight_follows_the_noise(sigma, scan):
    problem = scan(sigma=sigma)
    default = error(TotalVariation().solve(problem))
    assert default < 0.85 * error(FilteredBackProjection().solve(problem))
    assert all(default < error(TotalVariation(strength=strength).solve(problem)) for strength in (0.15, 5))


def test_it_reaches_the_minimum_that_another_method_finds(scan):
    """With one view in each bin, the objective is ½·mean ‖Ac − y‖² + λ·TV."""
    problem = scan(sigma=1.0, angles=np.arange(48) * np.pi / 48)
    operator = problem.projector.at(problem.angles)
    noise, contrast = problem.sigma / 48**0.5, problem.projections.square().mean().sqrt() / SIZE

    def objective(image):
        misfit = (operator(image.flatten()) - problem.projections).square().sum(1).mean() / 2
        return misfit + 1.1 * noise * (noise / contrast) ** 0.25 * total_variation(image)

    found = TotalVariation(iterations=200, tolerance=0, constraints="never").solve(problem).image
    image = torch.zeros(SIZE, SIZE, requires_grad=True)
    optimiser = torch.optim.LBFGS([image], max_iter=300, history_size=10, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (value := objective(image)).backward()
        return value

    optimiser.step(closure)
    assert float(objective(found)) == pytest.approx(float(objective(image.detach())), rel=2e-3)


def test_constraints_hold_unless_the_data_contradict_them(scan):
    plain = TotalVariation().solve(scan(sigma=1))
    assert plain.image.min() == 0 and not plain.findings

    signed = IMAGE * np.sign(np.arange(SIZE) - 12.5)
    released = TotalVariation().solve(scan(signed, sigma=0.2))
    assert error(released, signed) < 0.05
    assert "contradict" in released.findings[0].reason
    assert TotalVariation(constraints="always").solve(scan(signed, sigma=0.2)).image.min() == 0


def test_the_ringing_of_a_binned_edge_is_no_conflict(make_problem, seed):
    scan, truth = simulate({"object": "core", "size": 240, "rows": 2, "count": 150, "tilt_degrees": 90}, seed=seed)
    binned = resample(torch.tensor(scan.frames[:, 0]), 48) / 5
    found = TotalVariation().solve(make_problem(binned, 0.0, "pixel", angles=torch.tensor(truth.angles).float()))
    assert found.image.min() == 0 and not found.findings


def test_each_layer_is_solved_as_if_alone_even_an_empty_one(scan):
    alone = [scan(image, sigma=0.5) for image in (IMAGE, IMAGE.T / 3)]
    layers = torch.cat([alone[0].layers, alone[1].layers, 0 * alone[0].layers], dim=1)
    images = TotalVariation().solve(replace(alone[0], layers=layers)).image
    wanted = [*(TotalVariation().solve(problem).image for problem in alone), torch.zeros(SIZE, SIZE)]
    torch.testing.assert_close(images, torch.stack(wanted))


@pytest.mark.parametrize("solver", [TotalVariation, FilteredBackProjection])
def test_projections_with_no_angle_are_left_out(solver, scan):
    problem = scan()
    wanted = solver().solve(replace(problem, layers=problem.layers[50:], angles=problem.angles[50:])).image
    problem.layers[:50], problem.angles[:50] = np.nan, np.nan
    torch.testing.assert_close(solver().solve(problem).image, wanted)
    problem.angles[:] = np.nan
    with pytest.raises(InputError, match="None of the angles"):
        solver().solve(problem)


def test_data_that_need_no_prior_give_their_back_projection_and_say_so(scan):
    x = np.arange(SIZE) - 15.5
    blob = np.exp(-((x - 3) ** 2 + x[:, None] ** 2) / 12)
    clean, noisy = (scan(blob, sigma, np.arange(200) * np.pi / 200) for sigma in (0, 0.1))
    found = TotalVariation().solve(clean)
    assert found.image.equal(FilteredBackProjection().solve(clean).image.clamp_min(0))
    assert "filtered back-projection" in found.findings[0].reason and error(found, blob) < 1e-3
    assert not TotalVariation(tolerance=0).solve(clean).findings and not TotalVariation().solve(noisy).findings


def test_a_few_projections_bring_a_textured_slice_as_far_as_many(make_problem, seed):
    scan, truth = simulate({"object": "core", "size": 96, "rows": 2, "count": 170, "tilt_degrees": 95}, seed=seed)
    data = scan.frames[:, 0] + np.random.default_rng(seed).normal(size=(170, 96))
    problem, steps = make_problem(data, 1.0, "pixel", angles=torch.tensor(truth.angles).float()), []

    class Counter(Monitor):
        def progress(self, *report):
            steps.append(report)

    quick = error(TotalVariation().solve(problem, monitor=Counter()), truth.volume[0])
    assert len(steps) <= 10
    assert quick < 10 ** (0.3 / 20) * error(TotalVariation(tolerance=0).solve(problem), truth.volume[0])


def test_a_fit_to_few_clean_views_goes_on_converging_and_keeps_its_constraints(make_problem, seed):
    image, angles, misfits = phantom("random", 128, seed), np.arange(14) * np.pi / 14, []
    problem = make_problem(project(image, angles), 0.0, "pixel", angles=torch.tensor(angles).float())

    class Watcher(Monitor):
        def progress(self, fraction, stage, objective=None, image=None):
            misfits.append(float(objective))

    TotalVariation(constraints="never", iterations=30, tolerance=0).solve(problem, monitor=Watcher())
    assert max(misfits[15:]) < 1.5 * min(misfits[:15])
    assert not TotalVariation().solve(problem).findings


def test_a_start_is_used(scan):
    solver = TotalVariation(iterations=4)
    assert error(solver.solve(scan(), Estimate(image=torch.tensor(IMAGE)))) < 0.7 * error(solver.solve(scan()))


def test_a_stack_resumes_exactly_from_every_checkpoint(scan):
    class Keeper(Monitor):
        def __init__(self, saved=None):
            self.saved, self.states = saved, []

        def checkpoint(self, state):
            self.states.append(state())

        def resumed(self):
            return self.saved

    problem, solver, unbroken = scan(sigma=0.2), TotalVariation(iterations=12), Keeper()
    problem = replace(problem, layers=torch.cat([-problem.layers, problem.layers], dim=1))
    wanted = solver.solve(problem, monitor=unbroken)
    assert wanted.findings
    for done, state in enumerate(unbroken.states, 1):
        found = solver.solve(problem, monitor=(resumed := Keeper(state)))
        assert found.image.equal(wanted.image) and found.findings == wanted.findings
        assert len(resumed.states) == len(unbroken.states) - done


def test_opposite_views_are_reversed_and_merged(make_problem):
    rows = torch.tensor([[1.0, 2, 3, 4], [6, 5, 4, 3], [9, 9, 9, 0]])
    views = Views.of(make_problem(rows, representation="pixel", angles=torch.tensor([0.02, np.pi - 0.04, 1.0])))
    torch.testing.assert_close(views.angles, torch.tensor([-0.01, 1.0]))
    assert views.counts.tolist() == [2, 1]
    assert views.means.tolist() == [[[2, 3, 4, 5], [9, 9, 9, 0]]]
