"""Whole runs on an object whose projections are known in closed form.

Rounding alone can send a random start into another basin. So only one test searches, and those that measure
accuracy begin in the truth's basin, where training pulls every run to the same answer.
"""

from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from scipy import ndimage
from torch.utils.flop_counter import FlopCounterMode

from tomokit import AngleModel, Estimate, InputError, Monitor
from tomokit.metrics import aligned_psnr, angle_errors, pmf_distance
from tomokit.testing import check_solver
from tomokit_gan.critic import Critic
from tomokit_gan.solver import Gan
from tomokit_gan.training import Trainer

ONE_STAGE = {"coarse_to_fine": False, "steps": 800, "critic_width": 32, "batch": 48, "pmf_rate": 0.06}


def psnr(estimate, truth):
    return aligned_psnr(estimate.image.numpy(), truth.image.numpy())


def median_error(estimate, truth):
    return torch.tensor(angle_errors(estimate.angles.numpy(), truth.angles.numpy())).median()


def blurred(truth):
    """A start in the truth's basin, with a flat PMF."""
    return Estimate(image=torch.tensor(ndimage.gaussian_filter(truth.image.numpy(), 1.2)), pmf=torch.ones(1))


def test_the_search_keeps_the_starts_that_fit_best_and_reaches_the_truths_basin(blobs, make_problem, monkeypatch):
    play, stages = Trainer.play, []

    def watched(trainer, index, entrants, matcher):
        played = play(trainer, index, entrants, matcher)
        stages.append((entrants, played[trainer.misfits(played, matcher).argsort(stable=True)]))
        return played

    monkeypatch.setattr(Trainer, "play", watched)
    views, truth = blobs(count=3000)
    estimate = Gan(steps=1600, critic_width=32).solve(make_problem(views, representation="hb"))
    assert [len(entrants) for entrants, _ in stages] == [16, 4, 1]
    for (_, ranked), (entrants, _) in pairwise(stages):
        assert entrants.coefficients.equal(ranked.coefficients[: len(entrants)])
    # Where in the basin it ends is chance. A trapped start scores about 21 dB, and guessed angles are 90° off.
    assert psnr(estimate, truth) > 30 and median_error(estimate, truth) < 5
    assert estimate.rivals.shape == (3, 3000)


def test_a_learned_or_given_distribution_removes_the_bias_of_a_uniform_one(blobs, make_problem, registry):
    views, truth = blobs(count=3000)
    models = {"learned": {}, "fixed": {"pmf": truth.pmf.tolist()}, "uniform": {}}
    problems = [
        replace(make_problem(views, representation="hb"), angle_model=registry.get(AngleModel, name)(**options))
        for name, options in models.items()
    ]
    learned, fixed, uniform = (Gan(**ONE_STAGE).solve(problem, blurred(truth)) for problem in problems)
    assert min(psnr(learned, truth), psnr(fixed, truth)) > psnr(uniform, truth) + 5
    assert pmf_distance(learned.pmf.numpy(), truth.pmf.numpy()) < pmf_distance([1.0], truth.pmf.numpy()) / 3


def test_pixels_are_sharpened_and_stay_positive(blobs, make_problem):
    views, truth = blobs(count=3000)
    estimate = Gan(**ONE_STAGE).solve(make_problem(views, representation="pixel"), blurred(truth))
    assert psnr(estimate, truth) > psnr(blurred(truth), truth) + 6
    assert estimate.image.min() >= 0


def test_noise_is_not_taken_for_the_object(blobs, make_problem):
    views, truth = blobs(count=3000, sigma=1.5)
    solver = Gan(**ONE_STAGE | {"batch": 256})
    told, untold = (solver.solve(make_problem(views, sigma), blurred(truth)) for sigma in (1.5, 0.0))
    assert psnr(told, truth) > max(psnr(untold, truth), psnr(blurred(truth), truth)) + 2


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


def test_the_bare_products_are_all_of_a_steps_dense_arithmetic(blobs, make_problem, monkeypatch):
    monkeypatch.setenv("TOMOKIT_KERNELS", "torch")
    kernels = Gan(critic_width=16).kernels(make_problem(blobs(sigma=1.0)[0], 1.0, "hb"))
    counts = []
    for work in kernels["step"]:
        with FlopCounterMode(display=False) as counter:
            for _ in range(16):
                work()
        counts.append(counter.get_total_flops())
    assert counts[0] == counts[1] > 0
