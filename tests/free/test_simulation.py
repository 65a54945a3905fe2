"""The recipes for free motion, against the projector and the solver's own contrast transfer."""

import numpy as np
import pytest
import torch

import tomokit
from tomokit_free.spectra import Spectra


@pytest.mark.parametrize("recipe", [{"motion": "tumbling"}, {"motion": "random"}, {"lean_degrees": 30}])
def test_the_truth_projects_onto_the_frames(registry, seed, recipe):
    scan, truth = tomokit.simulate(
        {"object": "ellipsoids", "size": 32, "count": 40, "jitter": 1, "seed": seed} | recipe
    )
    projector = registry.get(tomokit.VolumeProjector, "gridding")().at(truth.geometry, (32, 32, 32), (32, 32))
    frames = projector(torch.tensor(truth.volume)).numpy()
    assert np.linalg.norm(frames - scan.frames) < 0.05 * np.linalg.norm(frames)
    assert np.degrees(np.abs(truth.nods)).max() > 10
    assert (scan.angles is None) == ("motion" in recipe)


def test_particles_are_written_as_a_star_file_with_the_ctfs_that_they_have(tmp_path):
    recipe = {"object": "ellipsoids", "motion": "random", "size": 32, "count": 20}
    tomokit.simulate(recipe | {"defocus": 2}, output=tmp_path / "a.h5")
    scans = tomokit.read(tmp_path / "a.star"), tomokit.simulate(recipe).scan
    seen, plain = (Spectra(scan, 32, torch.device("cpu")) for scan in scans)
    ours, theirs = (each.rows(each.usable, each.band(15)) for each in (seen, plain))
    expected = (theirs.values * plain.scale * ours.transfers)[:, 1:]
    assert (ours.values[:, 1:] * seen.scale - expected).norm() < 1e-3 * expected.norm()
    (tmp_path / "a.h5").unlink()
    with pytest.raises(tomokit.InputError, match=r"a\.star exists"):
        tomokit.simulate(recipe | {"defocus": 2}, output=tmp_path / "a.h5")
