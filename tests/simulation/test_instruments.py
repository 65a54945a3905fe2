"""Each effect of an instrument, against its closed form. Statistical bounds are at least six standard errors."""

from typing import NamedTuple

import numpy as np
import pytest
from click.testing import CliRunner

import tomokit
from tomokit import InputError
from tomokit.cli import main
from tomokit.simulation import project
from tomokit.simulation.forward import exact_geometry, sinogram
from tomokit.simulation.phantoms import Canvas
from tomokit.storage.dataset import read_truth


class Rig(NamedTuple):
    width: int
    axis_offset: float = 0.0
    fan_angle: float = 0.0

    def project(self, image, angles, shifts=0.0, scales=1.0):
        distance = self.width / 2 / np.tan(self.fan_angle) if self.fan_angle else np.inf
        geometry = exact_geometry(angles, distance, across=self.axis_offset + shifts, scales=scales)
        return sinogram(image, geometry, self.width, self.axis_offset)


GEOMETRIES = {
    "fan": Rig(64, fan_angle=np.radians(15)),
    "wide fan": Rig(90, fan_angle=np.radians(40)),
    "axis at the edge": Rig(64, axis_offset=-30.3),
    "narrow detector": Rig(25),
    "all three": Rig(41, axis_offset=12.6, fan_angle=np.radians(10)),
}
each_geometry = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


def scanned(**recipe):
    scan, truth = tomokit.simulate({"object": "chest", "size": 32, "count": 4000} | recipe)
    return scan.frames[:, 0].astype(float), scan, truth


def distances(point, angles, shifts, geometry, scales=1.0):
    """From `point`, as x + iy, to the straight line between the source and each pixel."""
    along = np.exp(1j * angles)[:, None]
    pixels = (np.arange(geometry.width) - (geometry.width - 1) / 2 - geometry.axis_offset - shifts[:, None]) * along
    pixels /= np.reshape(scales, (-1, 1))
    source = -1j * along * (geometry.width / 2 / np.tan(geometry.fan_angle) if geometry.fan_angle else 1e12)
    return np.abs(((point - pixels) / (pixels - source)).imag * np.abs(pixels - source))


def correlation(noise, lag):
    return np.mean(noise[:, lag:] * noise[:, :-lag]) / noise.var()


@each_geometry
@pytest.mark.parametrize(("jitter", "spread", "tolerance"), [(0, 0, 1e-5), (5, 0, 1e-3), (2, 0.1, 1e-3)])
def test_every_ray_through_a_gaussian_matches_the_closed_form(geometry, jitter, spread, tolerance):
    rng = np.random.default_rng(0)
    angles, shifts = rng.uniform(-7, 7, 100), rng.uniform(-jitter, jitter, 100)
    scales = 1 + rng.uniform(-spread, spread, 100)
    axis, point, width = np.arange(64) - 31.5, 13.3 - 8.1j, 2.5
    image = np.exp(-(np.abs(axis - 1j * axis[:, None] - point) ** 2) / (2 * width**2))
    away = distances(point, angles, shifts, geometry, scales)
    exact = np.sqrt(2 * np.pi) * width * np.exp(-(away**2) / (2 * width**2))
    np.testing.assert_allclose(geometry.project(image, angles, shifts, scales), exact, atol=tolerance)


@each_geometry
def test_projections_of_a_disk_are_its_chords(geometry):
    angles = np.linspace(0, 6, 20)
    chords = 2 * np.sqrt((20**2 - distances(8 + 4j, angles, 0 * angles, geometry) ** 2).clip(0))
    found = geometry.project(Canvas(64).ellipse(8 / 32, 4 / 32, 20 / 32, 20 / 32), angles)
    assert np.linalg.norm(found - chords) < 0.02 * np.linalg.norm(chords)


def test_a_recipe_sets_the_geometry_and_the_truth_explains_the_scan():
    frames, _, truth = scanned(
        object="molecule", count=50, fan_degrees=12, detector_width=24, axis_offset=7.5, jitter=1
    )
    assert truth.image.shape == (32, 32) and np.abs(truth.shifts - 7.5).max() <= 1
    expected = Rig(24, fan_angle=np.radians(12)).project(truth.image, truth.angles, truth.shifts)
    np.testing.assert_allclose(frames, expected, atol=0.005 * expected.max())


def test_magnifications_change_each_views_mass_and_no_other_random_number(tmp_path):
    recipe = {"object": "molecule", "size": 32, "count": 2000, "jitter": 1, "snr": 4}
    plain, varied = (
        tomokit.simulate(recipe),
        tomokit.simulate(recipe | {"magnification_spread": 0.03}, output=tmp_path / "a.h5"),
    )
    truth = read_truth(tmp_path / "a.h5")
    assert plain.truth.magnifications is None and np.log(truth.magnifications).std() == pytest.approx(0.03, rel=0.1)
    assert np.array_equal(truth.angles, plain.truth.angles) and np.array_equal(truth.shifts, plain.truth.shifts)
    clean = Rig(32).project(truth.image, truth.angles, truth.shifts, truth.magnifications)
    np.testing.assert_allclose(clean.sum(1), truth.image.sum() * truth.magnifications, rtol=0.01)
    noise = (plain.scan.frames[:, 0] - project(truth.image, truth.angles, truth.shifts)) / plain.scan.sigma
    np.testing.assert_allclose((varied.scan.frames[:, 0] - clean) / varied.scan.sigma, noise, atol=1e-4)


def test_hardening_is_the_mean_transmission_of_three_energies():
    clean = scanned(count=50)[0]
    gain = 2 / clean.max()
    expected = -np.log(sum(np.exp(-strength * gain * clean) for strength in (0.6, 1, 1.4)) / 3) / gain
    np.testing.assert_allclose(scanned(count=50, hardening=0.4, attenuation=2)[0], expected, atol=1e-4)


def test_the_background_is_a_ramp():
    clean, sloped = scanned(count=50)[0], scanned(count=50, background_slope=-0.1)[0]
    np.testing.assert_allclose(sloped, clean - 0.1 * clean.max() * np.arange(32) / 31, atol=1e-5)


@pytest.mark.parametrize("blur", [0, 1.5])
@pytest.mark.parametrize("kind", ["snr", "photons"])
def test_noise_has_its_variance_and_its_colour(kind, blur):
    frames, scan, truth = scanned(**{kind: 500}, noise_blur=blur)
    clean = project(truth.image, truth.angles).astype(float)
    mean, variance = (clean, clean.var() / 500) if kind == "snr" else (500 * np.exp(-clean),) * 2
    noise = (frames - mean) / np.sqrt(variance)
    assert noise.mean() == pytest.approx(0, abs=0.04)
    np.testing.assert_allclose(noise.var(0), 1, atol=0.15)
    for lag in (1, 3, 31):
        expected = 0.95 * np.exp(-(lag**2) / (4 * blur**2)) if blur else 0
        assert correlation(noise, lag) == pytest.approx(expected, abs=0.1 if lag == 31 else 0.03)
    assert scan.sigma == (pytest.approx(np.sqrt(variance), rel=1e-4) if kind == "snr" else None)


def test_counts_come_with_flats_and_logarithms_without():
    counts, scan, truth = scanned(photons=20, attenuation=4)
    assert project(truth.image, truth.angles).max() == pytest.approx(4, rel=1e-4)
    assert counts.min() == 0 and (counts == counts.round()).all()
    assert (scan.flats.mean(), scan.flats.var()) == pytest.approx((20, 20), rel=0.12)
    logarithms, scan, _ = scanned(photons=20, attenuation=4, logarithm=True)
    np.testing.assert_allclose(logarithms, -np.log(counts.clip(0.5) / 20), atol=1e-5)
    assert scan.flats is None


@pytest.mark.parametrize("noise", [{"snr": 10}, {"photons": 300}], ids=["integrals", "counts"])
def test_wild_pixels_change_only_their_share(noise):
    gains = scanned(**noise, wild_pixels=0.02)[0] - scanned(**noise)[0]
    wild = gains[gains != 0] / noise.get("photons", scanned()[0].max())
    assert wild.size / gains.size == pytest.approx(0.02, rel=0.12)
    assert (wild.min(), wild.max()) == pytest.approx((2, 10), abs=0.1)


def test_all_effects_combine_and_leave_the_angles_alone():
    exact = {"fan_degrees": 10, "axis_offset": -9, "detector_width": 24, "hardening": 0.5, "background_slope": 0.1}
    random = {"snr": 1000, "photons": 1e5, "logarithm": True, "noise_blur": 1, "wild_pixels": 0.01, "outliers": 0.01}
    (expected, _, plain), (frames, scan, truth) = scanned(**exact, jitter=1), scanned(**exact, **random, jitter=1)
    np.testing.assert_array_equal(scan.angles, scanned(count=4000)[1].angles)
    errors = np.abs(frames / truth.image.max() - expected / plain.image.max()) / expected.max()
    assert 0.01 < np.mean(errors > 0.1) < 0.025 and np.median(errors) < 0.01


def test_the_laboratory_dataset_holds_counts_that_a_run_understands(tmp_path):
    path = tmp_path / "laboratory.h5"
    outcome = CliRunner().invoke(main, ["simulate", "laboratory", "-o", str(path), "--size", "48", "--count", "100"])
    assert "with photon noise" in outcome.stdout
    scan = tomokit.read(path)
    assert scan.flats.shape == (200, 1, 48) and scan.sigma is None
    assert tomokit.evaluate(tomokit.reconstruct(scan, "fbp", assess=False), path).cc > 0.8


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({"fan_degrees": 50}, "inside an object .* below 45.0"),
        ({"fan_degrees": 30, "detector_width": 16}, "inside an object .* below 26.6"),
        ({"fan_degrees": -5}, "fan_degrees"),
        ({"axis_offset": -17}, "within ±16"),
        ({"logarithm": True}, "Set photons"),
        ({"noise_blur": 1}, "Set snr or photons"),
        ({"photons": 0}, "photons"),
        ({"fan_degree": 5}, "Did you mean 'fan_degrees'"),
        ({"object": None}, "names no object"),
    ],
)
def test_an_impossible_instrument_is_refused(recipe, message):
    with pytest.raises(InputError, match=message):
        scanned(**recipe)
