import numpy as np
import pytest
from scipy import ndimage

import tomokit
from tomokit.bench.trials import scored
from tomokit.metrics import angle_errors
from tomokit.simulation import phantom


@pytest.fixture
def judged(seed):
    def run(subject="demo", arguments=None, **recipe):
        scan, truth = tomokit.simulate(subject, **{"size": 48, "count": 2000, "snr": 10, "seed": seed + 5} | recipe)
        return tomokit.reconstruct(scan.frames[:], seed=seed, **arguments or {}), truth

    return run


def says(result, words):
    return any(words in finding.reason for finding in result.findings)


def test_a_good_result_is_reliable_and_knows_its_errors(judged):
    result, truth = judged()
    assert result.verdict == "reliable"
    # Half of a normal distribution lies within 0.674 standard deviations.
    ratio = np.nanmedian(angle_errors(result.angles, truth.angles) / np.degrees(result.angle_uncertainty))
    assert ratio == pytest.approx(0.674, rel=0.35)
    assert 0.9 < scored(result, truth)[0]["covered"] < 0.995


def test_the_resolution_is_that_of_a_comparison_with_the_truth(judged):
    result, truth = judged("molecule", snr=3)
    assert result.resolution == pytest.approx(scored(result, truth)[0]["true_resolution"], rel=0.4)


@pytest.mark.parametrize("level", [0, 3])
def test_pure_noise_fails(level, seed):
    noise = np.random.default_rng(seed).normal(level, 1, (600, 40))
    assert tomokit.reconstruct(noise, options={"read.axes": "theta:x"}).verdict == "failed"


@pytest.mark.parametrize(("subject", "words"), [("round", "round"), ("mirrored", "symmetr")])
def test_symmetric_objects_are_named(subject, words, judged):
    result, _ = judged(subject, snr=100, count=1000)
    assert result.verdict != "reliable"
    assert says(result, words)


def test_an_odd_symmetry_is_named_though_another_object_explains_it_exactly(seed):
    scan, truth = tomokit.simulate(phantom("pinwheel", 48, seed=0), size=48, count=1000, seed=seed)
    # A search may end at either object. This one is 5-fold, so five times its angles show the one with no symmetry.
    result = tomokit.reconstruct(scan.frames[:], angles=5 * truth.angles, seed=seed)
    assert result.verdict == "doubtful"
    assert says(result, "3-fold or 5-fold symmetry")


def test_a_missing_wedge_is_named_and_trusted_only_once_filled_from_the_prior(judged, seed):
    recipe = {"distribution": "wedged", "snr": None, "count": 600, "seed": seed + 2}
    (plain, truth), (filled, _) = (judged("chest", {"options": {"edges": edges}}, **recipe) for edges in (False, True))
    assert says(plain, "gap in the angles") and says(filled, "gap in the angles")
    assert (plain.verdict, filled.verdict) == ("doubtful", "reliable")
    scores = tomokit.evaluate(filled, truth)
    assert scores.angle_p90 < 0.3
    assert scores.psnr > tomokit.evaluate(plain, truth).psnr + 3


@pytest.mark.parametrize(
    "arguments", [{"options": {"effort": 0.03}}, {"solver": "em", "options": {"iterations": 3, "starts": 2}}]
)
def test_an_early_stop_is_trusted_only_if_it_has_done_no_harm(arguments, judged):
    result, truth = judged(arguments=arguments)
    assert (result.verdict == "reliable") <= (tomokit.evaluate(result, truth).angle_median < 3)


def test_any_solver_is_judged_by_its_result_alone(seed):
    scan, truth = tomokit.simulate("demo", size=48, count=2000, snr=30, seed=seed + 5)

    class Blurry(tomokit.Solver):
        """Right angles, but a worse image than they allow."""

        name = "blurry"

        def run(self, problem, start, monitor):
            found = problem.registry.get(tomokit.Solver, "march")().solve(problem)
            image = found.image.new_tensor(ndimage.gaussian_filter(found.image.numpy(), 0.9))
            return tomokit.Estimate(image=image, angles=found.angles, rivals=found.rivals)

    result = tomokit.reconstruct(scan.frames[:], Blurry)
    assert tomokit.evaluate(result, truth).angle_median < 2
    assert result.verdict == "doubtful"
    assert says(result, "has not converged")


def test_known_angles_are_checked_against_the_data(seed):
    scan, truth = tomokit.simulate("demo", size=48, count=1000, snr=30, seed=seed)
    assert tomokit.reconstruct(scan.frames[:], "tv", angles=truth.angles).verdict == "reliable"
    assert tomokit.reconstruct(scan.frames[:], "tv", angles=truth.angles[::-1]).verdict == "failed"
