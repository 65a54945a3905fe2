"""`tv` and `fbp` behind real instruments, on Gaussian blobs whose line integrals are known along any ray."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

from tomokit import Beam, Detector, Estimate, InputError, Instrument, NoiseModel, Operator
from tomokit.interfaces.instrument_parts import Sampling
from tomokit_linear import FilteredBackProjection, TotalVariation
from tomokit_pixel.slice_projector import SliceProjector

WIDTH = 40
COLUMNS = np.arange(WIDTH) - (WIDTH - 1) / 2
BLOBS = [(-6, 2, 3.5, 1.0), (8, 6, 2, 0.9), (3, -10, 2.2, 0.6), (-2, 12, 1.5, 0.7)]  # x, y, deviation, height
IMAGE = sum(h * np.exp(-((COLUMNS - x) ** 2 + (COLUMNS[:, None] + y) ** 2) / (2 * s**2)) for x, y, s, h in BLOBS)
UNEVEN = np.random.default_rng(0).uniform(-7, 14, 600)
UNEVEN += 0.6 * np.sin(UNEVEN)
SOLVERS = pytest.mark.parametrize("solver", [TotalVariation, FilteredBackProjection])


def traced(angles, degrees=0.0, axis=0.0):
    tilts = np.arctan((COLUMNS - axis) * math.tan(math.radians(degrees)) / (WIDTH / 2))
    normals, distances = angles[:, None] - tilts, (COLUMNS - axis) * np.cos(tilts)
    misses = [(distances - x * np.cos(normals) - y * np.sin(normals), s, h) for x, y, s, h in BLOBS]
    return sum(h * s * math.sqrt(2 * math.pi) * np.exp(-(miss**2) / (2 * s**2)) for miss, s, h in misses)


def error(estimate):
    return np.linalg.norm(estimate.image.numpy() - IMAGE) / np.linalg.norm(IMAGE)


@pytest.fixture
def scan(make_problem):
    def make(data, angles=UNEVEN, **instrument):
        angles = torch.tensor(angles, dtype=torch.float32)
        return make_problem(data, representation="pixel", angles=angles, instrument=Instrument(**instrument))

    return make


@pytest.fixture
def fan(registry):
    return registry.get(Beam, "fan")(Detector(WIDTH), fan_degrees=20)


@SOLVERS
@pytest.mark.parametrize(
    "angles", [np.arange(120) * np.pi / 60, np.radians(np.arange(100, 325, 2)), UNEVEN], ids=["full", "short", "uneven"]
)
def test_a_fan_off_the_axis_gives_the_object(solver, angles, scan, fan):
    data = traced(angles, 20, 1.5)
    assert error(solver().solve(scan(data, angles, beam=fan, axis=1.5))) < 0.02
    assert error(solver().solve(scan(data, angles))) > 0.15


@SOLVERS
def test_astra_means_the_same_by_a_fan(solver, scan, fan):
    astra = pytest.importorskip("astra")
    angles = np.arange(120) * np.pi / 60
    geometry = astra.create_proj_geom("fanflat", 1.0, WIDTH, angles, WIDTH / 2 / math.tan(math.radians(20)), 0)
    identifier = astra.create_projector("strip_fanflat", geometry, astra.create_vol_geom(WIDTH, WIDTH))
    data = astra.OpTomo(identifier).FP(IMAGE.astype("f4"))
    astra.projector.delete(identifier)
    assert error(solver().solve(scan(data, angles, beam=fan))) < 0.04


@SOLVERS
@pytest.mark.parametrize("degrees", [0, 20])
def test_a_full_turn_makes_up_for_columns_beyond_the_detector(solver, degrees, scan, fan):
    data = traced(UNEVEN, degrees)
    data[:, :15] = data[:, 15:16] * np.linspace(0, 1, 15) ** 2
    assert error(solver().solve(scan(data, beam=fan if degrees else None, sampling=Sampling(unseen=(15, 0))))) < 0.02


def test_fbp_falls_back_on_the_guess_where_no_view_saw_a_ray(scan):
    angles = np.arange(90) * np.pi / 90
    problem = scan(traced(angles), angles, sampling=Sampling(unseen=(15, 0)))
    assert error(FilteredBackProjection().solve(problem)) < 0.1


def test_tv_ignores_the_guess_about_an_object_wider_than_the_view(scan):
    data, empty, images = traced(UNEVEN), Estimate(image=torch.zeros(WIDTH, WIDTH)), []
    for guess in 1, 0.8:
        data[:, :8] *= guess
        images.append(TotalVariation().solve(scan(data, sampling=Sampling(unseen=(8, 8))), empty).image)
    assert (images[0] - images[1]).norm() < 0.002 * images[0].norm()


def test_tv_is_not_biased_by_the_logarithms_of_few_photons(scan, registry):
    """The mean of −log(counts) is too high by 1/(2·mean count), which is a tenth in the deepest shadow here."""
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, 20_000)
    clean, scale, photons = traced(angles), 10.0, 20
    counts = np.random.default_rng(2).poisson(photons * np.exp(-clean / scale))
    plain = scan(-scale * np.log(counts.clip(0.01) / photons), angles, sampling=Sampling(scale=scale))
    noise = registry.get(NoiseModel, "poisson")(Detector(WIDTH), photons=photons)
    told = plain.through(plain.instrument.with_noise(noise, plain.projections, torch.tensor(clean).float()))
    masses = [float(TotalVariation().solve(problem).image.sum()) / IMAGE.sum() for problem in (told, plain)]
    assert masses[0] == pytest.approx(1, abs=0.02)
    assert masses[1] > 1.08


def test_tv_gains_from_knowing_the_noise_spectrum(scan, registry):
    clean, rng = traced(UNEVEN), np.random.default_rng(1)
    noise = 4 * gaussian_filter1d(rng.normal(size=clean.shape), 4) + 0.1 * rng.normal(size=clean.shape)
    problem, errors = scan(clean + noise), []
    for name in "coloured", "white":
        model = registry.get(NoiseModel, name)(Detector(WIDTH))
        instrument = problem.instrument.with_noise(model, problem.projections, torch.tensor(clean).float())
        errors.append(error(TotalVariation().solve(problem.through(instrument))))
    assert errors[0] < 0.8 * errors[1]


def test_tv_fits_through_a_hardened_response(scan):
    assert error(TotalVariation().solve(scan(traced(UNEVEN), hardening=0.1))) < 0.02


def test_a_projector_with_a_geometry_of_its_own_is_not_folded(scan):
    class OffCentre(SliceProjector):
        def radon(self, angles):
            plain = super().radon(angles)
            return Operator(lambda x: plain(x).roll(2, -1), lambda y: plain.T(y.roll(-2, -1)))

    problem = scan(traced(UNEVEN, axis=2))
    problem = replace(problem, projector=OffCentre(problem.representation))
    assert error(TotalVariation().solve(problem)) < 0.02
    with pytest.raises(InputError, match="geometry of its own"):
        FilteredBackProjection().solve(problem)
