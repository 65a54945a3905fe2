"""Decisions rest on the values alone: not on their order, their unit or the order of the axes."""

from itertools import permutations

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tomokit import InputError, Scan
from tomokit.reading import read


@settings(max_examples=20, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(seed=st.integers(0, 1000), exponent=st.floats(-20, 20), as_counts=st.booleans())
def test_shuffling_and_rescaling_change_nothing(seed, exponent, as_counts, project, prepared):
    rng = np.random.default_rng(seed)
    data = project(rng.uniform(0, np.pi, 200), 150, 45, rng.uniform(20, 24, 200)) + 0.01 * rng.normal(size=(200, 150))
    data += 0.2 + 0.02 * rng.normal(size=150) + 0.03 * rng.normal(size=(200, 1))
    data[:, 61], data[5] = 0.1, 0
    data = np.exp(-data) if as_counts else data
    order, scale = rng.permutation(200), 10**exponent
    first, second = prepared(data), prepared(scale * data[order])

    unit, back = 1 if as_counts else scale, np.argsort(order[second.kept])
    assert order[list(second.left_out)].tolist() == list(first.left_out) == [5]
    np.testing.assert_allclose(second.layers[back] / unit, first.layers, atol=2e-4)
    np.testing.assert_allclose(second.offsets[back], first.offsets, atol=1e-3)
    assert second.sigma / unit == pytest.approx(first.sigma, rel=1e-3)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_transposed_sinogram_is_recognised(noise, clean, prepared, rng):
    data = clean + noise * rng.normal(size=clean.shape)
    np.testing.assert_array_equal(prepared(data.T).layers, prepared(data).layers)


@pytest.mark.parametrize("as_counts", [False, True])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("radius", [38, 70])
def test_drift_never_turns_a_sinogram_the_wrong_way(radius, shuffled, as_counts, project, angles, rng):
    data = project(np.sort(angles), 100, radius) + 0.02 * rng.normal(size=(400, 100))
    data = (np.exp(-data) if as_counts else data) * np.linspace(0.8, 1.2, 400)[:, None]
    data = rng.permutation(data) if shuffled else data
    assert read(data).frames.shape == (400, 1, 100)
    try:
        assert read(data.T).frames.shape == (400, 1, 100)
    except InputError as doubt:
        assert "x:theta" in str(doubt) and not shuffled


def test_a_long_chunked_sinogram_is_recognised_when_transposed(project, rng, tmp_path):
    data = project(rng.uniform(0, np.pi, 6000), 32, 13)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("values", data=data.T, chunks=(32, 1))
    np.testing.assert_array_equal(read(tmp_path / "a.h5").frames[:, 0], data)


def test_recorded_angles_tell_the_axes_apart(rng):
    scan = Scan(frames=rng.normal(size=(30, 50)), angles=np.zeros(50))
    assert read(scan).frames.shape == (50, 1, 30)


def test_the_tooth(shared, prepared):
    result = prepared(shared / "data/scans/tooth.h5")
    with h5py.File(shared / "data/scans/tooth.h5") as file:
        data, flat, dark = (file[f"exchange/{name}"][:].astype(float) for name in ("data", "data_white", "data_dark"))
    textbook = -np.log((data - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    assert np.abs(result.line_integrals[:] - textbook).mean() < 0.01
    theta = result.recorded_angles
    fit, misfit, *_ = np.linalg.lstsq(np.column_stack([theta**0, np.cos(theta), np.sin(theta)]), result.offsets)
    assert fit[0] == pytest.approx(-24, abs=1.5)
    assert np.sqrt(misfit / len(theta)) < 0.3


def test_the_neutron_scan(shared, prepared):
    result = prepared(shared / "data/scans/neutron.tif")
    assert np.abs(result.line_integrals[:, 0, :30].mean()) < 0.003
    assert np.abs(np.diff(result.line_integrals[:, 0].mean(0), 2)).max() < 0.05
    turned = prepared(tifffile.imread(shared / "data/scans/neutron.tif").T)
    np.testing.assert_array_equal(turned.layers, result.layers)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_the_cell_in_any_order_of_axes(order, shared):
    cell = tifffile.imread(shared / "data/scans/cell.tif")
    np.testing.assert_array_equal(read(cell.transpose(order)).frames[:], cell)
