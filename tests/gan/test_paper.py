"""`preset=paper` against the printed recipe."""

import pytest
import torch

from tomokit import InputError
from tomokit_gan.game import Game
from tomokit_gan.optimisers import ClippedDescent
from tomokit_gan.options import GanOptions
from tomokit_gan.penalties import Penalties
from tomokit_gan.solver import Gan
from tomokit_gan.stages import plan
from tomokit_gan.starts import random_starts


def paper_game(problem, **changes):
    options = GanOptions(preset="paper", **changes)
    (stage,) = plan(options, problem.projections, problem.sigma, problem.angle_model.bins)
    images = random_starts(problem, problem.projections, options.initialisation, stage.starts)
    return Game(problem, options, stage, problem.projections, images, torch.ones(1, 1))


@pytest.mark.parametrize(("sigma", "width", "penalties"), [(0, 512, (1e-5, 5e-5)), (1.5, 256, (1e-3, 5e-3))])
def test_the_printed_settings(sigma, width, penalties, blobs, make_problem):
    views = blobs(sigma=sigma)[0]
    game = paper_game(make_problem(views, sigma, "hb"))
    assert game.critic.shapes == [(24, width), (width, width // 2), (width // 2, width // 4), (width // 4, 1)]
    assert (game.stage.bins, game.stage.batch, game.stage.penalties) == (240, 200, Penalties(*penalties))
    assert (game.options.critic_steps, game.stage.bounds, game.critic.spectral_norm) == (4, (0, True, 0), True)
    assert all(0.002 <= optimiser.rate <= 0.01 for optimiser in game.optimisers.values())
    assert (game.model.options.tv, game.model.options.l2) == (0.01, 0.04)
    assert len(game.real.features) == 2 * len(views)
    assert game.real.features.norm() == pytest.approx(2**0.5 * float(views.norm()), rel=1e-4)
    assert game.logits.shape == (1, 120)
    torch.testing.assert_close(game.pmf, torch.full((1, 240), 1 / 240))
    assert game.spectrum.var() == pytest.approx(4e-4, rel=0.25)
    assert game.critic.parameters.std() == pytest.approx(0.05, rel=0.02)


def test_a_step_is_clipped_as_printed(blobs, make_problem, monkeypatch):
    # A first gradient may be shorter than its bound by chance, so each is made far longer.
    step = ClippedDescent.step
    monkeypatch.setattr(ClippedDescent, "step", lambda self, gradient, *rest: step(self, 1e4 * gradient, *rest))
    game = paper_game(make_problem(blobs()[0], 0, "hb"), critic_width=32)
    before = {name: tensor.clone() for name, tensor in game.tensors().items()}
    game.step(1.0, 1)
    moves = [float((game.tensors()[name] - before[name]).norm()) for name in ("critic", "spectrum", "logits")]
    assert moves == pytest.approx([0.008 * 1, 0.008 * 10, 0.008 * 0.1], rel=1e-3)


def test_the_constant_start_is_one_round_function(blobs, make_problem):
    problem = make_problem(blobs()[0], 0, "hb")
    start = random_starts(problem, problem.projections, "constant", 1)[0]
    assert start[start != 0].tolist() == pytest.approx([0.01])
    image = problem.representation.synthesize(start)
    torch.testing.assert_close(image, image.rot90(), atol=1e-6, rtol=0)


def test_given_options_outrank_the_preset():
    options = Gan(preset="paper", critic_steps="2").options
    assert (options.critic_steps, options.optimiser) == (2, "sgd")


def test_a_critic_with_no_bound_is_refused():
    with pytest.raises(InputError, match="spectral_norm=true or a gradient_penalty"):
        Gan(preset="paper", spectral_norm=False)
