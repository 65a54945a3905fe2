import pytest
import torch

from tomokit import InputError
from tomokit_angles import Fixed, Learned, Uniform

PMF = torch.tensor([0.05, 0.4, 0.1, 0.25, 0.15, 0.05])


def seeded():
    return torch.Generator().manual_seed(0)


def distance(model, parameters, pmf):
    return (model.log_pmf(parameters).exp() - pmf).abs().sum() / 2


@pytest.mark.parametrize("model", [Learned(6, harmonics=0), Fixed(6, pmf=PMF.tolist())])
def test_samples_have_the_frequencies_of_the_pmf(model):
    parameters = model.initial(PMF)
    for bins in (
        model.sample(parameters, 50_000, seeded()),
        model.relaxed_sample(parameters, 50_000, seeded()).argmax(-1),
    ):
        torch.testing.assert_close(bins.bincount() / 50_000, PMF, atol=0.01, rtol=0)


def test_cold_relaxed_samples_pass_the_gradient_of_the_expectation():
    model, values = Learned(6, harmonics=0, temperature=0.1), torch.arange(6.0)
    parameters = model.initial(PMF).requires_grad_()
    (model.relaxed_sample(parameters, 100_000, seeded()) @ values).mean().backward()
    torch.testing.assert_close(parameters.grad, PMF * (values - PMF @ values), atol=0.02, rtol=0)


def test_the_penalty_is_total_variation_plus_squared_norm():
    model = Learned(6, harmonics=0, tv=2, l2=3)
    assert model.penalty(model.initial(PMF)) == pytest.approx(2 * 1.0 + 3 * 0.26)


def test_a_fixed_pmf_folds_onto_half_a_turn():
    model = Fixed(pmf=(10 * PMF).tolist()).over(3, half_turn=True)
    torch.testing.assert_close(model.log_pmf(model.initial()).exp(), PMF[:3] + PMF[3:])


def test_fixed_without_a_pmf_says_how_to_give_one():
    with pytest.raises(InputError, match="--pmf"):
        Fixed()


def test_uniform_ignores_the_counts():
    model = Uniform(6)
    assert distance(model, model.update(model.initial(), 100 * PMF), 1 / 6) < 1e-6


@pytest.mark.parametrize(
    ("logits", "bound"),
    [
        (lambda angles: 0 * angles, 0.015),
        (lambda angles: 0.7 * angles.cos() + 0.2 * (3 * angles).sin(), 0.035),
        (lambda angles: 40 * angles.cos(), 0.035),
        (lambda angles: -50.0 * (angles > 4), 0.08),
    ],
    ids=["uniform", "smooth", "peaked", "wedge"],
)
def test_the_update_finds_the_right_amount_of_detail(logits, bound):
    model = Learned(120)
    pmf = logits(model.angles).softmax(0)
    counts = torch.multinomial(pmf, 2000, True, generator=seeded()).bincount(minlength=120).float()
    assert distance(model, model.update(model.initial(), counts), pmf) < bound
