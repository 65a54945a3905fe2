import numpy as np
import pytest
import torch

from tomokit import InputError, align

BLOBS = [(6 + 2j, 2.0, 1.0), (-5 + 6j, 2.5, 0.7), (-2 - 7j, 1.6, 0.9)]


def blobs(turn=0.0, mirror=False, shift=0j):
    axis = np.arange(40) - 19.5
    points = (axis + 1j * axis[:, None] - shift) * np.exp(1j * turn)
    points = points.conj() if mirror else points
    return sum(height * np.exp(-(abs(points - centre) ** 2) / (2 * width**2)) for centre, width, height in BLOBS)


@pytest.mark.parametrize(("mirror", "scale", "reference_scale"), [(False, 1, 1), (True, 1e-7, 255), (True, -3, -1)])
def test_a_pose_is_undone_and_the_values_keep_their_scale(mirror, scale, reference_scale):
    image = torch.tensor(scale * blobs(2.1, mirror, 1.4 - 2.2j), requires_grad=True)
    np.testing.assert_allclose(align(image, reference_scale * blobs()) / scale, blobs(), atol=0.005)


@pytest.mark.parametrize(
    ("image", "reference", "message"),
    [
        (np.ones((3, 8, 8)), np.ones((8, 8)), "one slice"),
        (np.ones((8, 8)), np.ones((9, 9)), "Resample"),
        (np.ones((8, 8)), np.full((8, 8), np.nan), "`reference` has NaN"),
        (np.ones((8, 8)), np.zeros((8, 8)), "zero everywhere"),
    ],
)
def test_what_cannot_be_aligned_is_named(image, reference, message):
    with pytest.raises(InputError, match=message):
        align(image, reference)
