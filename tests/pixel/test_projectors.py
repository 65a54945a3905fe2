import gc
import subprocess
import sys

import numpy as np
import pytest
import torch

from tomokit import InputError, Projector, Representation
from tomokit.simulation import project
from tomokit_pixel import Pixel, SliceProjector

ANGLES = torch.linspace(-1, 7, 41)


def smooth_image(size):
    x = np.linspace(-1, 1, size)
    bumps = [(0.25, -0.1, 0.2, 1.0), (-0.3, 0.2, 0.15, 0.7), (0.0, 0.0, 0.28, 0.5)]
    return sum(peak * np.exp(-((x - a) ** 2 + (x[:, None] - b) ** 2) / (2 * s**2)) for a, b, s, peak in bumps)


def relative_error(found, wanted):
    return np.linalg.norm(np.asarray(found) - np.asarray(wanted)) / np.linalg.norm(wanted)


@pytest.mark.parametrize("size", [47, 48])
def test_all_projectors_agree_within_one_percent(size, registry):
    image = smooth_image(size)
    sinograms = [project(image, ANGLES)]
    for representation in registry.all(Representation).values():
        basis = representation(size)
        coefficients = basis.analyze(torch.tensor(image, dtype=torch.float32))
        for projector in registry.all(Projector).values():
            if projector.serves(representation) and not projector.unavailable():
                sinograms.append(projector(basis).at(ANGLES)(coefficients))
    assert len(sinograms) >= 6
    assert max(relative_error(one, other) for one in sinograms for other in sinograms) < 0.01


@pytest.mark.parametrize("size", [3, 8, 21, 30])
def test_gridding_matches_direct_sums_on_a_rough_image(size):
    basis = Pixel(size)
    coefficients = basis.constrain(torch.randn(size**2, generator=torch.Generator().manual_seed(size)))
    wanted = project(basis.synthesize(coefficients), ANGLES)
    assert relative_error(SliceProjector(basis).at(ANGLES)(coefficients), wanted) < 2e-3


@pytest.mark.parametrize("kernel", ["linear", "strip", "line"])
def test_astra_gives_column_sums_at_zero_and_row_sums_at_a_right_angle(kernel, registry):
    pytest.importorskip("astra")
    image = torch.rand(12, 12, generator=torch.Generator().manual_seed(0))
    projector = registry.get(Projector, "astra")(Pixel(12), kernel=kernel)
    found = projector.at(torch.tensor([0, np.pi / 2]))(image.flatten())
    torch.testing.assert_close(found, torch.stack([image.sum(0), image.sum(1).flip(0)]), atol=1e-3, rtol=0)


def test_astra_frees_its_id_with_the_last_user_of_the_operator(registry, monkeypatch):
    astra = pytest.importorskip("astra")
    made, create = [], astra.create_projector
    monkeypatch.setattr(astra, "create_projector", lambda *values: made.append(create(*values)) or made[-1])
    coefficients = torch.ones(64, requires_grad=True)
    loss = registry.get(Projector, "astra")(Pixel(8)).at(ANGLES)(coefficients).sum()
    gc.collect()
    loss.backward()  # The graph alone keeps the projector alive.
    assert coefficients.grad.min() > 0
    assert astra.projector.volume_geometry(made[0])["GridColCount"] == 8

    del loss
    with pytest.raises(Exception, match="Projector"):
        astra.projector.volume_geometry(made[0])


def test_an_astra_that_does_not_load_is_refused(registry, tmp_path, monkeypatch):
    (tmp_path / "astra.py").write_text("raise OSError('libcudart.so is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "astra", raising=False)
    with pytest.raises(InputError, match=r"libcudart.*Use --projector torch"):
        registry.get(Projector, "astra")(Pixel(8)).at(ANGLES)


def test_without_astra_the_rest_works_and_astra_is_refused():
    script = """
import sys
sys.modules["astra"] = None
import pytest, tomokit
scan, truth = tomokit.simulate("demo", size=16, count=60, snr=1000)
assert tomokit.Registry.installed().faults == []
assert abs(tomokit.reconstruct(scan, "tv", assess=False).image - truth.image).mean() < 0.05
assert "sympy" not in sys.modules, "some ways of calling autograd import it, which slows every run"
with pytest.raises(tomokit.InputError, match="Use --projector torch"):
    tomokit.reconstruct(scan, "fbp", projector="astra")
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("size", [2, 7, 16, 45])
def test_the_compiled_projector_matches_its_torch_form(both_forms, size):
    generator = torch.Generator().manual_seed(size)
    angles = torch.cat([torch.arange(8) * (torch.pi / 4), 20 * torch.randn(9, generator=generator)])
    images, views = torch.randn(2, size**2, generator=generator), torch.randn(2, 17, size, generator=generator)

    def both_ways():
        project = SliceProjector(Pixel(size)).at(angles)
        return project(images), project.T(views)

    torch.testing.assert_close(*both_forms(both_ways), rtol=0, atol=4e-3 * size**0.5)
