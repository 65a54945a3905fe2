"""Data that need no correction get none, and their noise is measured."""

import numpy as np
import pytest

from tomokit import InputError, Scan
from tomokit.simulation import simulate


@pytest.mark.parametrize("phantom", ["demo", "shepp-logan", "chest", "molecule", "random", "round"])
@pytest.mark.parametrize(("size", "distribution"), [(32, "smooth"), (48, "peaked"), (65, "wedged")])
def test_simulated_sinograms_pass_untouched(phantom, size, distribution, prepared, rng):
    clean = simulate(phantom, size=size, count=300, distribution=distribution, seed=10).scan.frames[:, 0]
    for snr in (np.inf, 3, 0.1):
        sinogram = (clean + clean.std() / np.sqrt(snr) * rng.normal(size=clean.shape)).astype("f4")
        result = prepared(sinogram)
        np.testing.assert_array_equal(result.layers[:, 0], sinogram)
        assert result.offsets is None


def test_a_pipe_is_neither_counts_nor_stripes(project, angles, prepared):
    pipe = project(angles, 100, 40, parts=[(1, 0, 0, 1, 1, 0), (-1, 0, 0, 0.96, 0.96, 0), (0.2, 0.3, 0, 0.1, 0.1, 0)])
    np.testing.assert_array_equal(prepared(pipe).layers[:, 0], pipe.astype("f4"))


@pytest.mark.parametrize("snr", [0.1, 3, 10])
def test_noise_is_estimated_without_bias(snr, project, prepared, rng):
    clean = project(rng.uniform(0, np.pi, 8000), 101, 48)
    sigma = clean.std() / np.sqrt(snr)
    assert prepared(clean + sigma * rng.normal(size=clean.shape)).sigma == pytest.approx(sigma, rel=0.006)


def test_fine_detail_is_not_taken_for_noise(clean, prepared):
    assert prepared(clean).sigma < 1e-5 * clean.std()


def test_noise_is_seen_in_projections_of_equal_mass(clean, prepared, rng):
    noise = 0.1 * rng.normal(size=clean.shape)
    assert prepared(clean + noise - noise.mean(1, keepdims=True)).sigma == pytest.approx(0.1, rel=0.03)


def test_a_given_sigma_comes_before_the_recorded_one(clean, prepared):
    scan = Scan(frames=clean[:, None], sigma=0.3)
    assert (prepared(scan).sigma, prepared(scan, sigma=0.2).sigma) == (0.3, 0.2)


def test_wide_data_are_binned_about_the_centre(project, angles, prepared, rng):
    result = prepared(project(angles, 303, 145) + 0.09 * rng.normal(size=(400, 303)))
    assert (result.step, result.size, result.offsets) == (3, 303, None)
    assert result.sigma == pytest.approx(0.09 / np.sqrt(3), rel=0.04)
    assert np.std(result.layers[:, 0] - project(angles, 101, 145 / 3)) == pytest.approx(result.sigma, rel=0.05)


def test_a_small_size_is_solved_at_that_size(clean, prepared):
    result = prepared(clean, size=50)
    assert (result.layers.shape[-1], result.step, result.size) == (50, 2, 50)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:5], "too few"),
        (lambda data: data * np.nan, "NaN"),
        (lambda data: np.where(np.eye(100)[np.arange(400) % 100], np.nan, data), "NaN"),
        (lambda data: data * 0 + 3, "constant"),
        (lambda data: data * 1e35, "Rescale"),
        (lambda data: data[0], "shape"),
        (lambda data: data[:0], "shape"),
        (lambda data: data.reshape(4, 10, 10, 100), "shape"),
        (lambda data: data * 1j, "phase or modulus"),
        (lambda data: data.astype(str), "real numbers"),
    ],
)
def test_bad_input_is_refused_with_its_cause(spoil, message, clean, prepared):
    with pytest.raises(InputError, match=message):
        prepared(spoil(clean))


class Unreadable:
    def __init__(self, *shape):
        self.shape = shape

    def __getitem__(self, index):
        assert all(span.stop == 1 for span in index), "more than the header was read"
        return np.zeros((1, 1, 1))


@pytest.mark.parametrize(
    ("shape", "message"),
    [((10**8, 1, 101), "limits"), ((10**5, 10**4, 10**4), "limits"), ((2 * 10**7, 3, 16_000), "GB")],
)
def test_too_large_a_scan_is_refused_from_its_header(shape, message, prepared):
    with pytest.raises(InputError, match=message):
        prepared(Scan(frames=Unreadable(*shape), sigma=1.0))
