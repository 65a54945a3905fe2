import numpy as np
import pytest

import tomokit
from tomokit import AngleModel, InputError, Registry, Representation, Solver

REGISTRY = Registry.installed()
SIZE, COUNT = 16, 80


@pytest.fixture(scope="module")
def simulation(seed):
    return tomokit.simulate("demo", size=SIZE, count=COUNT, snr=300, seed=seed)


@pytest.mark.parametrize("angle_model", REGISTRY.all(AngleModel))
@pytest.mark.parametrize("representation", REGISTRY.all(Representation))
@pytest.mark.parametrize("name", REGISTRY.all(Solver))
def test_each_combination_works_or_is_refused_with_a_reason(name, representation, angle_model, simulation, brief):
    scan, truth = simulation
    solver = REGISTRY.get(Solver, name)(**brief.get(name, {}))
    pmf = truth.pmf if angle_model == "fixed" else None

    def run():
        parts = {"angle_model": angle_model, "pmf": pmf, "registry": REGISTRY}
        return tomokit.reconstruct(scan, solver, representation, **parts, device="cpu", assess=False)

    if reason := solver.refusal(REGISTRY.get(Representation, representation), REGISTRY.get(AngleModel, angle_model)):
        assert name not in ("gan", "em", "tv")
        with pytest.raises(InputError) as refusal:
            run()
        assert reason in str(refusal.value)
        return
    result = run()
    assert result.image.shape == (SIZE, SIZE)
    assert np.isfinite(result.angles).sum() > 0.9 * COUNT
    assert result.pmf.sum() == pytest.approx(1)
    # However short the run, the image must hold the mass that every projection shows.
    assert result.image.sum() == pytest.approx(truth.image.sum(), rel=0.25)
