"""Each fault is put into a sinogram that is known in closed form, and must come out again."""

import numpy as np
import pytest

from tomokit import InputError, Scan, prepare


def error(result, clean):
    return np.sqrt(np.mean((result.line_integrals[:, 0] - clean[result.kept]) ** 2))


def test_counts_with_flats_and_darks(clean, prepared, rng):
    beam, dark = rng.uniform(5000, 9000, 100), rng.uniform(80, 120, 100)
    scan = Scan(frames=dark + beam * np.exp(-clean), flats=np.tile(beam + dark, (5, 1)), darks=dark)
    assert error(prepared(scan), clean) < 1e-5


@pytest.mark.parametrize("flats", [None, np.zeros((1, 1, 100))])
@pytest.mark.parametrize("opacity", [0.05, 1])
def test_counts_without_a_flat(flats, opacity, clean, prepared, rng):
    counts = rng.poisson(1e6 * np.exp(-opacity * clean))
    assert error(prepared(Scan(frames=counts, flats=flats)), opacity * clean) < 0.003


@pytest.mark.parametrize("tilt", [-0.3, 0.05])
def test_a_tilted_beam_without_a_flat(tilt, clean, prepared, rng):
    counts = rng.poisson(1e6 * np.exp(-0.3 * clean + tilt * np.linspace(0, 1, 100)))
    assert error(prepared(counts), 0.3 * clean) < 0.003


def test_line_integrals_with_flats_are_not_taken_for_counts(clean, prepared):
    scan = Scan(frames=np.pad(clean[:, 15:-15], ((0, 0), (4, 4))), flats=np.ones(78))
    with pytest.raises(InputError, match="values=integrals"):
        prepared(scan)
    assert prepared(scan, values="integrals").line_integrals[:].max() == pytest.approx(clean.max())


def test_the_kind_of_values_can_be_given(clean, prepared):
    counts = np.exp(-clean)
    np.testing.assert_allclose(prepared(counts, values="integrals", background=0).line_integrals[:, 0], counts, 1e-6)
    with pytest.raises(InputError, match="values=integrals"):
        prepared(-clean, values="counts")


def test_a_negative_phase_object_is_not_counts(clean, prepared):
    assert error(prepared(-clean), -clean) < 1e-6


def test_zeros_and_negatives_before_the_logarithm(clean, prepared, rng):
    counts = 1e4 * np.exp(-clean)
    counts[rng.random(counts.shape) < 0.005] = 0
    counts[rng.random(counts.shape) < 0.002] = -3
    assert error(prepared(counts), clean) < 0.005


@pytest.mark.parametrize("as_counts", [False, True])
@pytest.mark.parametrize("fault", [np.nan, 0, 5, "weak"])
def test_dead_pixels(fault, as_counts, clean, prepared, rng):
    data = (np.exp(-clean) if as_counts else clean) + 0.001 * rng.normal(size=clean.shape)
    data[:, [33, 58, 59]] = 0.4 * data[:, [33, 58, 59]] if fault == "weak" else fault
    result = prepared(data)
    assert len(result.kept) == 400
    assert error(result, clean) < 0.01


@pytest.mark.parametrize("noise", [0, 0.05])
def test_stripes(noise, clean, prepared, rng):
    noisy, stripes = clean + noise * rng.normal(size=clean.shape), 0.05 * rng.normal(size=100)
    assert error(prepared(noisy + stripes), noisy) < 0.7 * stripes.std()
    assert error(prepared(noisy + stripes, stripes="off"), noisy) > 0.9 * stripes.std()


@pytest.mark.parametrize("level", [-0.3, 0.1, 50])
@pytest.mark.parametrize("radius", [30, 51])
def test_a_constant_background(level, radius, project, angles, prepared, rng):
    noisy = project(angles, 100, radius) + 0.03 * rng.normal(size=(400, 100))
    assert error(prepared(noisy + level), noisy) < 0.004


@pytest.mark.parametrize("radius", [30, 51])
def test_a_drifting_beam(radius, project, angles, prepared):
    clean = project(angles, 100, radius)
    counts = 1e4 * np.exp(-clean) * np.linspace(1.2, 0.7, 400)[:, None]
    assert error(prepared(counts), clean) < 0.002
    assert error(prepared(counts, drift="off"), clean) > 0.1


def test_a_drifting_level_in_strong_noise_with_little_air(project, angles, prepared, rng):
    noisy = project(angles, 100, 47) + 0.3 * rng.normal(size=(400, 100))
    assert error(prepared(noisy + np.linspace(-0.3, 0.3, 400)[:, None]), noisy) < 0.04


def test_a_drifting_gain(clean, prepared):
    assert error(prepared(clean * np.linspace(0.85, 1.15, 400)[:, None]), clean) < 1e-3


@pytest.mark.parametrize("as_counts", [False, True])
def test_outliers_are_listed(as_counts, clean, prepared, rng):
    data = clean + 0.01 * rng.normal(size=clean.shape)
    data[3], data[10, 40], data[20] = 0, np.nan, 0.01 * rng.normal(size=100)
    data[30], data[40] = 2.5 * data[30], data[40] + 0.5 * rng.normal(size=100)
    result = prepared(np.exp(-data) if as_counts else data)
    assert list(result.left_out) == [3, 10, 20, 30, 40]
    assert sorted([*result.kept, *result.left_out]) == list(range(400))
    assert error(result, clean) < 0.011
    assert list(prepared(data, outliers=False).left_out) == [3, 10]


def test_frames_with_the_shutter_closed_are_left_out(clean, prepared, rng):
    counts = rng.poisson(200 * np.exp(-clean))
    counts[::20] = rng.poisson(2, (20, 100))
    assert list(prepared(counts).left_out) == list(range(0, 400, 20))


def test_rare_views_of_a_long_object_are_kept(project, prepared, rng):
    angles = np.concatenate([rng.normal(0, 0.05, 290), rng.uniform(0, np.pi, 10)])
    assert not prepared(project(angles, 100, 45, parts=[(1, 0, 0, 1, 0.1, 0)])).left_out


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_foreign_projections_are_not_taken_for_a_background(level, project, angles, prepared, rng):
    noisy = project(angles, 100, 38) + 0.2 * rng.normal(size=(400, 100))
    spoilt = noisy + level
    spoilt[::16] = noisy.mean() + level + noisy.std() * rng.normal(size=(25, 100))
    found = prepared(spoilt, outliers="off", drift="off", shifts="none").line_integrals[:][:, 0]
    assert abs((found - noisy)[1::16].mean()) < 0.01


def test_an_object_that_overhangs_one_edge_is_no_drift_of_the_level():
    """The mean follows the covered edge by half, as the mean of the two edges does."""
    levels = np.random.default_rng(0).uniform(1, 3, (200, 1))
    sinogram = (levels * np.linspace(0, 1, 64)).astype(np.float32)
    np.testing.assert_allclose(np.ptp(prepare(Scan(frames=sinogram[:, None])).line_integrals[:, 0][:, 0]), 0, atol=1e-3)
