import numpy as np
import pytest
import torch
from skimage.transform import radon

from tomokit import InputError, project

ANGLES = np.linspace(-1, 6, 23)


def blob(size, x, y, width):
    axis = np.arange(size) - (size - 1) / 2
    return np.exp(-((axis - x) ** 2 + (-axis[:, None] - y) ** 2) / (2 * width**2))


def line_integrals(x, y, width, theta, t):
    return width * np.sqrt(2 * np.pi) * np.exp(-((t - x * np.cos(theta) - y * np.sin(theta)) ** 2) / (2 * width**2))


@pytest.mark.parametrize("size", [48, 49])
@pytest.mark.parametrize(("x", "y"), [(6, -3), (17, 17)], ids=["inside the disk", "in a corner"])
@pytest.mark.parametrize("fan_angle", [0, 0.2, -0.2])
@pytest.mark.parametrize("shifts", [None, -2.3, np.linspace(-3, 3, 23)], ids=["still", "axis", "each"])
def test_a_gaussian_has_its_closed_form(size, x, y, fan_angle, shifts):
    u = np.arange(size) - (size - 1) / 2 - np.reshape(0 if shifts is None else shifts, (-1, 1))
    tilts = np.arctan(u * np.tan(fan_angle) / (size / 2))
    expected = line_integrals(x, y, 1.6, ANGLES[:, None] - tilts, u * np.cos(tilts))
    found = project(blob(size, x, y, 1.6), ANGLES, shifts=shifts, fan_angle=fan_angle)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_it_agrees_with_scikit_image():
    image = (blob(65, 10, 5, 4) + blob(65, -12, 8, 3)) * (blob(65, 0, 0, 32) > np.exp(-0.5))
    expected = radon(image, np.degrees(ANGLES)).T
    np.testing.assert_allclose(project(image, ANGLES), expected, atol=0.01 * expected.max())


def test_tensors_integers_one_angle_and_unknown_angles_are_taken():
    image = torch.arange(64).reshape(8, 8)
    np.testing.assert_allclose(project(image, 0.0), image.sum(0)[None], rtol=0.01)
    assert np.isnan(project(image, [0, np.nan, 1], shifts=[0, 0, np.nan])).all(1).tolist() == [False, True, True]


def test_degrees_draw_a_warning():
    with pytest.warns(UserWarning, match="numpy.radians"):
        project(np.ones((8, 8)), np.arange(180))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": np.ones((8, 9))}, "square"),
        ({"image": np.ones((8, 8, 8))}, "project_volume"),
        ({"image": np.full((8, 8), np.nan)}, "NaN"),
        ({"angles": np.ones((2, 2))}, "one-dimensional"),
        ({"shifts": [1, 2]}, "23 angles and 2 shifts"),
        ({"fan_angle": 10}, "radians"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        project(**{"image": np.ones((8, 8)), "angles": ANGLES} | arguments)
