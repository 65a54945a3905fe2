import numpy as np
import pytest
from scipy import ndimage

import tomokit
from tomokit.metrics import angle_errors


def judged(phantom="demo", arguments=None, **recipe):
    scan, truth = tomokit.simulate(phantom, **{"size": 48, "count": 2000, "snr": 10, "seed": 5} | recipe)
    return tomokit.reconstruct(scan.frames[:], **arguments or {}), truth


def says(result, words):
    return any(words in finding.reason for finding in result.findings)


def test_a_good_result_is_reliable_and_knows_its_errors():
    result, truth = judged()
    assert result.verdict == "reliable"
    # Half of a normal distribution lies within 0.674 standard deviations.
    ratio = np.nanmedian(angle_errors(result.angles, truth.angles) / np.degrees(result.angle_uncertainty))
    assert ratio == pytest.approx(0.674, rel=0.35)
    assert 2 <= result.resolution < judged(snr=1)[0].resolution


@pytest.mark.parametrize("level", [0, 3])
def test_pure_noise_fails(level):
    noise = np.random.default_rng(0).normal(level, 1, (600, 40))
    assert tomokit.reconstruct(noise, options={"read.axes": "theta:x"}).verdict == "failed"


@pytest.mark.parametrize(("phantom", "words"), [("round", "round"), ("mirrored", "symmetr"), ("pinwheel", "symmetr")])
def test_symmetric_objects_are_named(phantom, words):
    result, _ = judged(phantom, snr=100, count=1000)
    assert result.verdict != "reliable"
    assert says(result, words)


def test_an_odd_symmetry_is_named_though_another_object_explains_it_exactly():
    result, _ = judged("pinwheel", snr=None, count=1000, seed=0)
    assert result.verdict == "doubtful"
    assert says(result, "3-fold symmetry")


@pytest.mark.parametrize(("edges", "verdict"), [(True, "reliable"), (False, "doubtful")])
def test_a_missing_wedge_is_named_and_trusted_only_once_filled(edges, verdict):
    result, _ = judged("chest", {"options": {"edges": edges}}, distribution="wedged", snr=None, count=600, seed=2)
    assert says(result, "gap in the angles")
    assert result.verdict == verdict


@pytest.mark.parametrize(
    "arguments", [{"options": {"effort": 0.03}}, {"solver": "em", "options": {"iterations": 3, "starts": 2}}]
)
def test_an_early_stop_is_not_reliable(arguments):
    assert judged(arguments=arguments)[0].verdict != "reliable"


def test_any_solver_is_judged_by_its_result_alone():
    scan, truth = tomokit.simulate("demo", size=48, count=2000, snr=30, seed=5)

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


def test_known_angles_are_checked_against_the_data():
    scan, truth = tomokit.simulate("demo", size=48, count=1000, snr=30)
    assert tomokit.reconstruct(scan.frames[:], "tv", angles=truth.angles).verdict == "reliable"
    assert tomokit.reconstruct(scan.frames[:], "tv", angles=truth.angles[::-1]).verdict == "failed"
