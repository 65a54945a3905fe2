"""`gan` behind a fan, photon noise and a short detector, on Gaussian blobs whose line integrals are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tomokit import Detector, Estimate, Instrument, Monitor
from tomokit.interfaces.instrument_parts import Sampling
from tomokit.testing import strict_device
from tomokit.testing.devices import DeviceGenerator
from tomokit_gan.readout import Templates, band_of, whitened
from tomokit_gan.solver import Gan
from tomokit_instruments import Fan, Poisson

WIDTH, DEGREES, SCALE = 24, 25, 5.0
COLUMNS = np.arange(WIDTH) - (WIDTH - 1) / 2
BLOBS = [(-3.6, 1.2, 2.2, 1.0), (4.2, 3, 1.4, 0.9), (1.8, -4.8, 1.7, 0.6), (-1.2, 6, 1.2, 0.7)]  # x, y, σ, height
IMAGE = sum(h * np.exp(-((COLUMNS - x) ** 2 + (COLUMNS[:, None] + y) ** 2) / (2 * s**2)) for x, y, s, h in BLOBS)
IMAGE = torch.tensor(IMAGE, dtype=torch.float32)
FAN = Instrument(beam=Fan(Detector(WIDTH), fan_degrees=DEGREES))


def traced(angles):
    tilts = np.arctan(COLUMNS * math.tan(math.radians(DEGREES)) / (WIDTH / 2))
    normals, distances = angles[:, None] - tilts, COLUMNS * np.cos(tilts)
    misses = [(distances - x * np.cos(normals) - y * np.sin(normals), s, h) for x, y, s, h in BLOBS]
    return sum(h * s * math.sqrt(2 * math.pi) * np.exp(-(miss**2) / (2 * s**2)) for miss, s, h in misses)


@pytest.fixture
def counted(make_problem):
    """Every effect at once: 40 angles, 300 times over, with a fan, few photons and five unseen columns."""
    clean = np.tile(traced(np.arange(40) * np.pi / 20), (300, 1))
    data = -SCALE * np.log(np.random.default_rng(0).poisson(40 * np.exp(-clean / SCALE)).clip(0.01) / 40)
    data[:, :5] = 9
    problem = make_problem(data, instrument=replace(FAN, sampling=Sampling(scale=SCALE, unseen=(5, 0))))
    noise = Poisson(Detector(WIDTH), photons=40)
    return problem.through(problem.instrument.with_noise(noise, problem.projections, torch.tensor(clean).float()))


@pytest.mark.parametrize("tabulated", [False, True])
def test_real_projections_are_the_templates_plus_the_noise_that_the_generator_adds(tabulated, counted):
    band = band_of(counted, math.inf)
    templates = Templates(counted, band, 40, torch.eye(WIDTH - 5), tabulated)
    spectrum = band.spectrum(counted.representation.analyze(IMAGE)[None])
    means, adjoint = templates(spectrum)
    residuals = whitened(counted, counted.projections).view(300, 40, -1) - means
    assert residuals.mean(0).square().mean().sqrt() < 1.3 * counted.sigma / math.sqrt(300)
    assert residuals.std(0).numpy() == pytest.approx(counted.sigma, rel=0.25)

    probe = torch.randn(means.shape, generator=counted.generator)
    (wanted,) = torch.autograd.grad((templates(spectrum.requires_grad_())[0] * probe).sum(), spectrum)
    assert (adjoint(probe) - wanted).norm() < 1e-4 * wanted.norm()


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_fan_decides_between_a_start_and_its_mirror_image(mirrored, make_problem):
    """The views fill only part of the turn, which a PMF of period π could not say."""
    angles = np.random.default_rng(0).uniform(0.2, 4.2, 400)
    start = Estimate(image=IMAGE.flip(0) if mirrored else IMAGE)
    found = Gan(steps=300).solve(make_problem(traced(angles), instrument=FAN), start)
    assert (found.image - IMAGE).norm() < 0.4 * (found.image - IMAGE.flip(0)).norm()
    errors = np.angle(np.exp(1j * (found.angles.numpy() - angles)))
    assert np.degrees(np.median(abs(errors - np.median(errors)))) < 3
    assert found.pmf[10:160].sum() > 0.85


def test_a_run_stays_on_the_device_and_resumes_in_each_stage(counted):
    class Keeper(Monitor):
        def __init__(self, saved=None):
            self.saved, self.states = saved, []

        def checkpoint(self, state):
            self.states.append(state())

        def resumed(self):
            return self.saved

    def run(monitor, device="cpu"):
        basis = type(counted.representation)(WIDTH, device)
        problem = replace(
            counted,
            layers=counted.layers[:200].to(device),
            projector=type(counted.projector)(basis),
            angle_model=type(counted.angle_model)(device=device),
            generator=DeviceGenerator(device).manual_seed(0),
        )
        return Gan(steps=8, starts=2).solve(problem, None, monitor).image

    wanted = run(unbroken := Keeper())
    assert len(unbroken.states) == 3
    assert all(run(Keeper(state)).equal(wanted) for state in unbroken.states)
    with strict_device() as device:
        assert run(None, device).device == device
