"""Units, sizes, centres and order, against Gaussians whose projections are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import tomokit
from tomokit import Estimate, InputError, Scan, reconstruct
from tomokit.numerics import shift as shifted
from tomokit.storage.slices import SlicesInMemory


@pytest.fixture
def rng(seed):
    """A stream apart from that of the blobs' angles."""
    return np.random.default_rng([seed, 1])


def random_shifts(angles, reach, rng):
    """Random shifts less their first harmonic, which no data can tell from a move of the object."""
    shifts, waves = rng.uniform(-reach, reach, len(angles)), np.column_stack([np.cos(angles), np.sin(angles)])
    return shifts - waves @ np.linalg.lstsq(waves, shifts)[0]


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_image_is_in_the_units_of_the_input(blobs, unit):
    result = reconstruct(unit * blobs.sinogram(), "tv", angles=blobs.angles, assess=False)
    assert blobs.error(result.image.astype(float), unit) < 0.02


@pytest.mark.parametrize("size", [21, 48])
def test_size_resamples_the_same_field_of_view(blobs, size):
    result = reconstruct(blobs.sinogram(), "tv", angles=blobs.angles, size=size, assess=False)
    assert result.pixel_size == pytest.approx(32 / size)
    assert replace(blobs, size=size).error(result.image, result.pixel_size) < 0.04


def test_angles_found_on_binned_data_give_a_full_width_image_about_the_axis(blobs, echo):
    wide = replace(blobs, size=256)
    options = {"finisher": "fbp", "shifts": "axis"}
    result = reconstruct(wide.sinogram(shifts=9.3), echo, angles=wide.angles, assess=False, options=options)
    assert echo.problem.layers.shape[-1] < 256
    np.testing.assert_allclose(result.shifts, 9.3, atol=0.1)
    assert wide.error(result.image) < 0.1


def test_known_angles_give_the_image_about_the_axis(blobs, rng):
    shifts = random_shifts(blobs.angles, 1, rng) + 1.5
    result = reconstruct(blobs.sinogram(shifts), "tv", angles=blobs.angles, assess=False)
    np.testing.assert_allclose(result.shifts, shifts, atol=0.2)
    assert blobs.error(result.image) < 0.05


@pytest.mark.parametrize("axis", [0, 0.8])
def test_known_angles_reveal_the_axis_in_noise_and_invent_none(blobs, axis, rng):
    noisy = blobs.sinogram(axis) + rng.normal(0, 0.5, (blobs.count, blobs.size))
    shifts = reconstruct(noisy, "fbp", angles=blobs.angles, assess=False).shifts
    assert (shifts is None) if axis == 0 else shifts == pytest.approx(axis, abs=0.15)


@pytest.mark.parametrize(("hardening", "wobble"), [(0.2, 0), (0, 1)])
def test_beam_hardening_is_not_taken_for_a_wobbling_axis(blobs, hardening, wobble):
    wide = replace(blobs, size=256, count=400)
    shifts = 5 + wobble * np.sin(3 * wide.angles)
    sinogram = wide.sinogram(shifts)
    sinogram *= 1 - hardening * sinogram / sinogram.max()
    found = reconstruct(sinogram, "fbp", angles=wide.angles, assess=False).shifts
    np.testing.assert_allclose(found, shifts, atol=0.15)


@pytest.mark.parametrize("rows", [1, 3])
def test_the_finishers_findings_reach_the_result_once(blobs, echo, registry, rows):
    finding = tomokit.Finding("failed", "It went wrong.")

    class Complainer(registry.get(tomokit.Solver, "fbp")):
        def run(self, *arguments):
            return replace(super().run(*arguments), findings=(finding,) if arguments[0].layers.shape[1] == rows else ())

    result = reconstruct(blobs.stack(rows), echo, angles=blobs.angles, assess=False, options={"finisher": Complainer})
    assert result.verdict == "failed" and result.findings.count(finding) == 1


def test_a_known_angle_solver_takes_the_shifts_of_an_earlier_result(blobs, rng):
    shifts = random_shifts(blobs.angles, 1.5, rng)
    noisy = blobs.sinogram(shifts) + rng.normal(0, 1.5, (blobs.count, blobs.size))
    earlier = replace(reconstruct(noisy, "fbp", angles=blobs.angles, assess=False), shifts=shifts)
    assert np.corrcoef(reconstruct(noisy, "fbp", init=earlier, assess=False).shifts, shifts)[0, 1] > 0.97


def test_a_volume_is_the_same_whatever_its_slabs(blobs, echo, monkeypatch):
    job = {"angles": blobs.angles, "assess": False, "options": {"finisher.iterations": 12}}
    whole = reconstruct(blobs.stack(5), echo, **job)
    assert max(blobs.error(whole.volume[row], 1 + row / 5) for row in range(5)) < 0.04
    np.testing.assert_array_equal(whole.image, whole.volume[2])
    monkeypatch.setattr("tomokit.solving.slabs.SLAB_ROWS", 2)
    np.testing.assert_allclose(reconstruct(blobs.stack(5), echo, **job).volume, whole.volume, atol=1e-3)


def test_projections_left_out_keep_their_places(blobs, echo):
    sinogram, angles = blobs.sinogram(), blobs.angles
    sinogram[7], angles[30] = np.nan, np.nan
    result = reconstruct(sinogram, echo, angles=angles)
    assert list(result.left_out) == [7, 30]
    angles[7] = np.nan
    np.testing.assert_allclose(result.angles, angles, atol=1e-5)
    assert blobs.error(result.image) < 0.03


def test_recorded_angles_are_hidden_from_the_solver_and_only_compared(blobs, echo):
    scan = Scan(frames=blobs.sinogram()[:, None], angles=2 - blobs.angles)
    result = reconstruct(scan, echo, angles=blobs.angles, ordered=True, assess=False)
    assert echo.problem.angles is None and echo.problem.ordered
    assert "0.00° (median)" in result.notes[-1]


@pytest.mark.parametrize(("representation", "size", "shift"), [("hb", 32, 0), ("pixel", 48, 0), ("disk", 32, 2.5)])
def test_an_earlier_result_arrives_as_a_start_that_explains_the_data(blobs, echo, representation, size, shift):
    sinogram = 7 * blobs.sinogram(shift)
    earlier = reconstruct(sinogram, "tv", angles=blobs.angles, size=size, assess=False)
    reconstruct(sinogram, echo, representation, init=earlier, assess=False, options={"finisher": "fbp"})
    problem, start = echo.problem, echo.start
    templates = problem.projector.at(start.angles)(problem.representation.analyze(start.image))
    if start.shifts is not None:
        templates = shifted(templates, start.shifts)
    assert (templates - problem.projections).norm() < 0.03 * problem.projections.norm()


def test_the_restart_that_fits_best_is_kept(blobs):
    class Lucky(tomokit.Solver):
        name, calls = "lucky", 0

        def run(self, problem, start, monitor):
            self.calls += 1
            noise = torch.randn(blobs.count, generator=problem.generator)
            return Estimate(angles=torch.tensor(blobs.angles).float() + (self.calls != 2) * noise)

    result = reconstruct(blobs.sinogram(), Lucky(), assess=False, options={"restarts": 3, "finisher": "fbp"})
    np.testing.assert_allclose(result.angles, blobs.angles, atol=1e-5)


def test_a_volume_too_large_for_memory_asks_for_a_folder():
    with pytest.raises(InputError, match="`output` folder"):
        SlicesInMemory((10**6, 2048, 2048))
