"""Tilt series of a plate that fills the frame."""

import numpy as np
import pytest

import tomokit
from tomokit.preparation.line_integrals import LineIntegrals
from tomokit.preparation.sections import align_section

SLAB = {"object": "slab", "size": 96, "count": 31, "snr": 5, "tilt_degrees": 60, "jitter": 6, "vertical_jitter": 6}


@pytest.mark.parametrize("slant", [-9, 80])
def test_a_plate_is_aligned_by_its_texture_and_keeps_its_tilts(slant, seed):
    scan, truth = tomokit.simulate(SLAB | {"slant_degrees": slant}, seed=seed)
    result = tomokit.reconstruct(scan, angles=scan.angles, assess=False, options={"finisher": "fbp"})
    errors = (
        result.shifts + 1j * result.heights - (truth.shifts + 1j * truth.vertical_shifts) * np.exp(1j * truth.slants)
    )
    moves = np.column_stack([np.cos(truth.angles), np.sin(truth.angles)])
    assert np.std(errors.real - moves @ np.linalg.lstsq(moves, errors.real)[0]) < 0.5 and errors.imag.std() < 0.5
    assert np.degrees(result.slants.mean()) == pytest.approx(slant, abs=2)
    np.testing.assert_allclose(np.exp(1j * result.angles), np.exp(1j * scan.angles), atol=1e-3)


@pytest.mark.parametrize("kind", ["noise", "body"])
def test_nothing_else_is_taken_for_a_plate(kind, seed):
    scan, _ = tomokit.simulate(SLAB | {"object": "ellipsoids", "size": 64}, seed=seed)
    frames = scan.frames[:] if kind == "body" else np.random.default_rng(seed).normal(size=scan.frames.shape)
    integrals = LineIntegrals(frames=frames, kept=np.arange(len(frames)), rows=range(64))
    assert align_section(integrals, scan.angles, None, False) is None
