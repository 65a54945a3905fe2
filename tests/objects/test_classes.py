import math

import numpy as np
import pytest
import torch

import tomokit
from tomokit.metrics import aligned_psnr, angle_errors
from tomokit.storage.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from tomokit_likelihood.effects.classes import drawn
from tomokit_likelihood.models.candidates import Candidates
from tomokit_likelihood.models.marginal import JointClasses
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.templates import Templates


def mixture(seed, counts, mass):
    """Shuffled projections of two objects, the second with `mass` times the first one's, and what each one shows."""
    parts = [
        tomokit.simulate(name, size=40, count=count, seed=seed + k, distribution="uniform")
        for k, (name, count) in enumerate(zip(("demo", "molecule"), counts, strict=True))
    ]
    gains = 1, mass * parts[0].truth.image.sum() / parts[1].truth.image.sum()
    clean = np.concatenate([gain * part.scan.frames[:, 0] for gain, part in zip(gains, parts, strict=True)])
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(clean))
    noisy = clean + 0.1 * clean.std() * rng.normal(size=clean.shape)
    angles = np.concatenate([part.truth.angles for part in parts])
    images = [gain * part.truth.image for gain, part in zip(gains, parts, strict=True)]
    return noisy[order], np.repeat([0, 1], counts)[order], angles[order], images


@pytest.mark.parametrize(("counts", "mass", "classes"), [((900, 200), 0.6, "auto"), ((700, 500), 1.0, 2)])
def test_each_object_gets_its_image_angles_and_share(counts, mass, classes, seed, tmp_path):
    projections, labels, angles, images = mixture(seed, counts, mass)
    result = tomokit.reconstruct(projections, seed=seed, classes=classes, output=tmp_path, options={"effort": 0.5})
    assert result.images.shape == (2, 40, 40) and result.pmfs.shape[0] == 2
    assert np.array_equal(result.images[0], result.image)
    assert np.mean(result.classes == labels) > 0.98
    assert result.shares == pytest.approx(np.divide(counts, sum(counts)), abs=0.02)
    for label, image in enumerate(images):
        own = (labels == label) & (result.classes == label)
        assert aligned_psnr(result.images[label], image) > 24
        # Few noisy views of a smooth object hardly tell the two halves of the turn apart.
        assert np.median(angle_errors(2 * result.angles[own], 2 * angles[own])) / 2 < 6
        assert np.isfinite(result.angle_uncertainty[own]).all()
    table = np.genfromtxt(tmp_path / "angles.csv", delimiter=",", names=True)
    assert np.array_equal(table["class"], result.classes)
    assert (tmp_path / "images.mrc").exists()


def test_one_object_makes_one_class(seed):
    scan, _ = tomokit.simulate("demo", size=40, count=1500, snr=10, seed=seed)
    result = tomokit.reconstruct(scan.frames[:], seed=seed, assess=False)
    assert (result.images, result.classes, result.symmetry) == (None, None, 1)


@pytest.mark.parametrize("fold", [False, True])
def test_the_joint_likelihood_is_the_shares_sum_of_the_classes_own(fold, make_problem, seed):
    problem = make_problem(mixture(seed, (40, 40), 1.0)[0], sigma=3.0)
    data = Observations.of(problem)
    model = Templates(data, 8, 48, 9.0, fold=fold)
    noise = torch.randn((4, *data.prior.shape), generator=problem.generator)
    candidates = Candidates.of(data.round_image + 0.2 * data.prior.sqrt() * noise)
    candidates.sides.normal_(0, 0.1, generator=problem.generator)
    likelihood, shares = JointClasses(data, model, problem.angle_model), torch.tensor([[0.7, 0.3], [0.1, 0.9]])
    scores = likelihood.scores(candidates, shares)
    likelihood.shares = shares
    expectation = likelihood.expect(candidates)
    torch.testing.assert_close(expectation.costs, -scores.logsumexp(1), rtol=1e-3, atol=1e-2)
    torch.testing.assert_close(expectation.weights.sum(1), scores.softmax(1).sum(2).flatten(), rtol=1e-3, atol=1e-2)


def test_classes_are_drawn_by_their_probabilities(seed):
    chances, count = torch.tensor([0.2, 0.5, 0.3]), 20_000
    labels = drawn(chances.log()[:, None].expand(-1, count), torch.Generator().manual_seed(seed))
    torch.testing.assert_close(labels.bincount() / count, chances, rtol=0, atol=6 * 0.5 / math.sqrt(count))


def test_a_checkpoint_keeps_every_object(tmp_path):
    second = tomokit.Estimate(image=torch.eye(3), angles=torch.tensor([math.nan, 1.0]), symmetry=3)
    first = tomokit.Estimate(image=torch.ones(3, 3), angles=torch.tensor([2.0, math.nan]), symmetry=2, others=(second,))
    save_checkpoint(tmp_path / "checkpoint.h5", Checkpoint(estimates=[first]))
    (loaded,) = load_checkpoint(tmp_path / "checkpoint.h5").estimates
    assert [each.symmetry for each in (loaded, *loaded.others)] == [2, 3]
    assert torch.equal(loaded.others[0].image, second.image)


def test_a_stack_of_two_bodies_gets_the_commoner_one_s_volume(seed):
    scans = [
        tomokit.simulate("ellipsoids", size=24, count=count, snr=100, seed=seed + k).scan.frames[:]
        for k, count in enumerate((120, 80))
    ]
    options = {"effort": 0.3, "slant": 0, "vertical": "off", "layers": 3}
    result = tomokit.reconstruct(np.concatenate(scans), seed=seed, classes=2, assess=False, options=options)
    assert np.mean(result.classes == np.repeat([0, 1], (120, 80))) > 0.95
    assert result.images.shape == (2, 24, 24)
    assert np.array_equal(result.volume[12], result.images[0])
