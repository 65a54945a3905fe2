import pytest
import scipy.fft
import torch

from tomokit_pixel import Pixel


@pytest.mark.parametrize("size", [9, 162])
def test_spectral_coordinates_are_the_orthonormal_cosine_transform(size):
    image = torch.randn(size, size, generator=torch.Generator().manual_seed(0))
    wanted = torch.tensor(scipy.fft.dctn(image.numpy(), norm="ortho"))
    torch.testing.assert_close(Pixel(size).to_spectral(image.flatten()), wanted.flatten())
    torch.testing.assert_close(Pixel(size).from_spectral(wanted.view(1, -1)), image.view(1, -1))


@pytest.mark.parametrize("mask", [True, False])
@pytest.mark.parametrize("nonnegative", [True, False])
def test_each_constraint_is_an_option(nonnegative, mask):
    basis, image = Pixel(8, nonnegative=nonnegative, mask=mask), torch.ones(8, 8)
    image[4, 4] = -1
    constrained = basis.synthesize(basis.constrain(basis.analyze(image)))
    assert constrained[4, 4] == (0 if nonnegative else -1)
    assert constrained[0, 0] == (0 if mask else 1)
    assert constrained[0, 3] == constrained[7, 4] == 1
