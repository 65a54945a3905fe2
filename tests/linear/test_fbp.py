import math

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage.transform import iradon

from tomokit.simulation import phantom, project
from tomokit_linear import FilteredBackProjection
from tomokit_linear.fbp import angular_shares

EVEN_ANGLES = np.linspace(0, np.pi, 120, endpoint=False)


def smooth_phantom(size):
    return gaussian_filter(np.pad(phantom("chest", size - 12), 6), 2)


def relative_error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.fixture
def fbp(make_problem):
    def solve(sinogram, angles, **options):
        problem = make_problem(sinogram, representation="pixel", angles=torch.tensor(angles, dtype=torch.float32))
        return FilteredBackProjection(**options).solve(problem).image.numpy()

    return solve


@pytest.mark.parametrize("window", ["ramp", "shepp-logan", "hann"])
def test_agrees_with_scikit_image(window, fbp):
    sinogram = project(smooth_phantom(49), EVEN_ANGLES)
    wanted = iradon(sinogram.T, np.degrees(EVEN_ANGLES), filter_name=window, interpolation="cubic")
    assert relative_error(fbp(sinogram, EVEN_ANGLES, filter=window), wanted) < 0.005


@pytest.mark.parametrize("size", [48, 49])
def test_agrees_with_astra(size, fbp):
    astra = pytest.importorskip("astra")
    sinogram = project(smooth_phantom(size), EVEN_ANGLES)
    geometry = astra.create_proj_geom("parallel", 1.0, size, EVEN_ANGLES)
    identifier = astra.create_projector("strip", geometry, astra.create_vol_geom(size, size))
    wanted = astra.OpTomo(identifier).reconstruct("FBP", sinogram)
    astra.projector.delete(identifier)
    found = fbp(sinogram, EVEN_ANGLES)
    assert relative_error(found, wanted * (found != 0)) < 0.02


def test_uneven_angles_over_several_turns_are_weighted(fbp):
    image = smooth_phantom(48)
    angles = np.random.default_rng(0).uniform(-7, 14, 600)
    angles += 0.4 * np.sin(2 * angles)
    sinogram = project(image, angles)
    assert relative_error(fbp(sinogram, angles), image) < 0.01


def test_views_beside_a_missing_wedge_do_not_stand_for_it():
    shares = angular_shares(torch.arange(90).deg2rad())
    assert shares.sum() == pytest.approx(math.pi)
    assert shares[0] / shares[45] == pytest.approx(10.5, rel=1e-3)
