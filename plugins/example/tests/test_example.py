import numpy as np
from tomokit_example import Cosine, ProjectionMatching

import tomokit
from tomokit.testing import check_representation, check_solver


def test_contracts():
    check_representation(Cosine)
    check_solver(ProjectionMatching, Cosine, options={"rounds": 2, "templates": 60})


def test_matching_refines_rough_angles():
    scan, truth = tomokit.simulate("demo", size=32, count=300, snr=1000)
    rough = truth.angles + np.random.default_rng(0).normal(0, np.radians(8), 300)
    result = tomokit.reconstruct(scan, ProjectionMatching(rounds=8), Cosine, angles=rough, assess=False)
    errors = np.angle(np.exp(1j * (result.angles - truth.angles)))
    assert np.degrees(np.median(abs(errors))) < 2


def test_a_built_in_solver_takes_the_new_representation():
    scan, truth = tomokit.simulate("demo", size=32, count=300, snr=1000)
    result = tomokit.reconstruct(scan, "tv", Cosine, assess=False)
    assert np.corrcoef(result.image.ravel(), truth.image.ravel())[0, 1] > 0.95
