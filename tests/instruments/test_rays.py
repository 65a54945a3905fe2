"""A projector behind a beam, against the line integrals of a Gaussian blob along rays that are traced by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tomokit import Beam, Detector, InputError, Instrument

CENTRE, DEVIATION = np.array([0.2, -0.15]), 0.04  # As shares of the width.


def blob(width):
    axis = (np.arange(width) - (width - 1) / 2) / width
    squares = (axis - CENTRE[0]) ** 2 + (-axis[:, None] - CENTRE[1]) ** 2
    return torch.tensor(np.exp(-squares / (2 * DEVIATION**2)), dtype=torch.float32)


def traced(width, angles, degrees, axis):
    """The source lies at −D·(−sin β, cos β), and the detector's pixel at u·(cos β, sin β)."""
    along = np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]
    source = -width / 2 / math.tan(math.radians(degrees)) * along[..., ::-1] * [-1, 1]
    rays = (np.arange(width) - (width - 1) / 2 - axis)[:, None] * along - source
    to_blob = width * CENTRE - source
    misses = (rays[..., 0] * to_blob[..., 1] - rays[..., 1] * to_blob[..., 0]) / np.linalg.norm(rays, axis=-1)
    return math.sqrt(2 * math.pi) * DEVIATION * width * np.exp(-(misses**2) / (2 * (DEVIATION * width) ** 2))


@pytest.fixture
def fan(registry):
    return registry.get(Beam, "fan")


@pytest.mark.parametrize(("representation", "width"), [("disk", 48), ("pixel", 45), ("pixel", 210)])
@pytest.mark.parametrize("even", [True, False])
def test_a_fan_sees_what_its_rays_cross_and_has_an_exact_adjoint(representation, width, even, fan, make_problem):
    instrument = Instrument(beam=fan(Detector(width), fan_degrees=20), axis=2.5)
    problem = make_problem(torch.zeros(8, width), representation=representation, instrument=instrument)
    angles = np.arange(20) * np.pi / 10 if even else np.random.default_rng(0).uniform(-7, 7, 20)
    project = problem.project(torch.tensor(angles).float())
    coefficients = problem.representation.analyze(blob(width))
    views, wanted = project(coefficients), traced(width, angles, 20, 2.5)
    assert np.linalg.norm(views.numpy() - wanted) < 0.005 * np.linalg.norm(wanted)
    other = torch.rand(views.shape, generator=torch.Generator().manual_seed(0))
    assert float((views * other).sum()) == pytest.approx(float(coefficients @ project.T(other)), rel=1e-4)


def test_only_parallel_rays_about_a_central_axis_are_mirrored(fan, make_problem, registry):
    parallel = Instrument(beam=registry.get(Beam, "parallel")(Detector(32)))
    others = [
        Instrument(beam=fan(Detector(32), fan_degrees=1)),
        replace(parallel, axis=0.2),
        replace(parallel, sampling=replace(parallel.sampling, unseen=(3, 0))),
    ]
    assert [make_problem(torch.zeros(8, 32), instrument=each).mirrored for each in (parallel, *others)] == [1, 0, 0, 0]


def test_every_way_to_give_a_fan_means_the_same(fan):
    beams = [
        fan(Detector(100), source_to_axis=50, source_to_detector=200, pixel_pitch=0.4),
        fan(Detector(100, pixel_size=1e-4), source_to_axis=50),
        fan(Detector(100, pixel_size=1e-4, source_distance=0.05)),
        fan(Detector(100, pixel_size=1e-4), fan_degrees=math.degrees(math.atan(0.1))),
    ]
    for beam in beams:
        assert beam.pixel_size == pytest.approx(1e-4)
        assert float(beam.rays(torch.tensor([50.0]), beam.initial())[0]) == pytest.approx(math.atan(0.1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"source_to_detector": 10, "pixel_pitch": 0.4}, "source inside"),
        ({"source_to_axis": 300, "source_to_detector": 200, "pixel_pitch": 0.4}, "detector before the axis"),
        ({"source_to_axis": 300}, "does not follow"),
        ({"fan_degrees": 5, "pixel_pitch": 0.1}, "either"),
    ],
)
def test_impossible_numbers_are_refused(options, words, fan):
    with pytest.raises(InputError, match=words):
        fan(Detector(100), **options)
