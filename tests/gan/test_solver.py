"""Whole runs on an object whose projections are known in closed form."""

from dataclasses import replace

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from tomokit import AngleModel, Estimate, InputError, Monitor
from tomokit.metrics import aligned_psnr, angle_errors, pmf_distance
from tomokit.testing import check_solver
from tomokit_gan.critic import Critic
from tomokit_gan.solver import Gan

SHORT = {"starts": 8, "steps": 1600, "critic_width": 32, "batch": 48}


def psnr(estimate, truth):
    return aligned_psnr(estimate.image.numpy(), truth.image.numpy())


def median_error(estimate, truth):
    return torch.tensor(angle_errors(estimate.angles.numpy(), truth.angles.numpy())).median()


@pytest.fixture(scope="module")
def learned(blobs, make_problem):
    return Gan(**SHORT).solve(make_problem(blobs(count=3000)[0], representation="hb"))


def test_it_finds_the_image_the_angles_and_their_distribution(learned, blobs):
    truth = blobs(count=3000)[1]
    assert psnr(learned, truth) > 35
    assert median_error(learned, truth) < 1
    assert pmf_distance(learned.pmf.numpy(), truth.pmf.numpy()) < 0.06
    assert learned.rivals.shape == (3, 3000)


def test_learned_comes_near_fixed_and_clearly_beats_uniform(learned, blobs, make_problem, registry):
    views, truth = blobs(count=3000)
    problems = [make_problem(views, representation="hb", angle_model="uniform", seed=seed) for seed in range(4)]
    given = registry.get(AngleModel, "fixed")(pmf=truth.pmf.tolist())
    uniform = Gan(**SHORT).solve(problems[0])
    # About one such run in ten is trapped, and a processor's rounding decides which.
    tries = [Gan(**SHORT).solve(replace(problem, angle_model=given)) for problem in problems[1:]]
    fixed = max(tries, key=lambda estimate: psnr(estimate, truth))
    assert psnr(learned, truth) > psnr(fixed, truth) - 4
    assert psnr(fixed, truth) > psnr(uniform, truth) + 5
    assert psnr(learned, truth) > psnr(uniform, truth) + 5


@pytest.mark.parametrize(("representation", "sigma", "least"), [("pixel", 0.0, 32), ("disk", 1.5, 27)])
def test_other_representations_and_noise(representation, sigma, least, blobs, make_problem):
    views, truth = blobs(count=2000, sigma=sigma)
    estimate = Gan(**SHORT).solve(make_problem(views, sigma, representation))
    assert psnr(estimate, truth) > least
    assert representation != "pixel" or estimate.image.min() >= 0


def test_the_image_learns_from_the_critic_alone(blobs, make_problem, monkeypatch):
    """With a critic that says nothing and no penalties, more training changes nothing."""
    monkeypatch.setattr(Critic, "judge", lambda _, samples: (0 * samples[..., 0], 0 * samples))
    options = {"starts": 1, "critic_width": 8, "image_tv": 0, "positivity": 0}
    brief, longer = (Gan(steps=steps, **options).solve(make_problem(blobs()[0])) for steps in (1, 100))
    torch.testing.assert_close(longer.image, brief.image)


def test_the_pmf_is_learned_through_the_gumbel_softmax(blobs, make_problem):
    views, truth = blobs()
    solver = Gan(steps=500, critic_width=32, free_pmf=True, coarse_to_fine=False, pmf_rate=0.3, image_rate=1e-6)
    estimate = solver.solve(make_problem(views), Estimate(image=truth.image, pmf=torch.ones(1)))
    assert pmf_distance(estimate.pmf.numpy(), truth.pmf.numpy()) < 0.5 * pmf_distance([1.0], truth.pmf.numpy())


@pytest.mark.parametrize("given", ["image", "angles"])
def test_a_good_start_is_kept(given, blobs, make_problem):
    views, truth = blobs()
    estimate = Gan(steps=300, critic_width=32).solve(make_problem(views), Estimate(**{given: getattr(truth, given)}))
    assert (estimate.image - truth.image).norm() < 0.1 * truth.image.norm()


class Interruptions(Monitor):
    def __init__(self, saved=None):
        self.saved, self.states = saved, []

    def checkpoint(self, state):
        self.states.append(state())

    def resumed(self):
        return self.saved


@pytest.mark.parametrize("from_truth", [False, True])
@pytest.mark.parametrize("options", [{"starts": 5}, {"preset": "paper", "batch": 16}], ids=["tuned", "paper"])
def test_a_run_resumed_anywhere_equals_an_unbroken_one(options, from_truth, blobs, make_problem):
    views, truth = blobs(16, 100, sigma=0.5)
    solver, start = Gan(steps=60, critic_width=8, **options), Estimate(image=truth.image) if from_truth else None
    record = Interruptions()
    unbroken = solver.solve(make_problem(views, 0.5), start, record)
    assert len(record.states) >= 3
    for state in record.states:
        resumed = solver.solve(make_problem(views, 0.5), start, Interruptions(state))
        for name in "image", "angles", "pmf", "rivals":
            torch.testing.assert_close(getattr(resumed, name), getattr(unbroken, name), rtol=0, atol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "paper"},
        {"preset": "paper", "spectral_norm": False, "gradient_penalty": 10, "initialisation": "constant"},
        {"flips": False, "starts": 2},
    ],
)
def test_the_contract_holds_for_other_recipes(options):
    check_solver(Gan, options={"steps": 3, "critic_width": 8, "batch": 8} | options)


def test_divergence_is_an_error_that_names_the_cure(blobs, make_problem):
    with pytest.raises(InputError, match="Lower image_rate"):
        Gan(steps=30, starts=2, critic_rate=1e30, image_rate=1e30).solve(make_problem(blobs()[0]))


def test_the_bare_products_are_all_of_a_steps_dense_arithmetic(blobs, make_problem):
    kernels = Gan(critic_width=16).kernels(make_problem(blobs(sigma=1.0)[0], 1.0, "hb"))
    counts = []
    for work in kernels["step"]:
        with FlopCounterMode(display=False) as counter:
            for _ in range(16):
                work()
        counts.append(counter.get_total_flops())
    assert counts[0] == counts[1] > 0
