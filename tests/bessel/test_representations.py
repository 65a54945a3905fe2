import numpy as np
import pytest
import torch
from scipy import special

from tomokit import InputError
from tomokit_bessel import Disk, HartleyBessel, SteerableProjector

every_basis = pytest.mark.parametrize("kind", [HartleyBessel, Disk])
odd_and_even = pytest.mark.parametrize("size", [47, 48])
ANGLES = torch.tensor([0.0, 0.4, np.pi / 2, 2.5, 4.0, 6.1])


def grid(size):
    axis = torch.arange(size) - (size - 1) / 2
    return axis, axis[None], -axis[:, None]


def gaussian(size):
    _, x, y = grid(size)
    return torch.exp(-((x - 6) ** 2 + (y + 4) ** 2) / (2 * 2.5**2))


def test_the_truncation_rule_gives_the_known_count():
    basis = HartleyBessel(101)
    assert (len(basis), basis.orders.max()) == (6214, 148)


@odd_and_even
def test_disk_renders_the_bessel_functions(size):
    basis = Disk(size)
    _, x, y = grid(size)
    r, phi = torch.hypot(x, y).numpy() / (size / 2), torch.atan2(y, x).numpy()
    for index in range(0, len(basis), 53):
        order = int(basis.orders[index])
        k = -order if basis.negative[index] else order
        zero = np.pi * size * float(basis.frequencies[index])
        radial = special.jv(order, zero * r) * (r <= 1) / (np.sqrt(np.pi) * size / 2 * abs(special.jv(order + 1, zero)))
        rendered = basis.synthesize(torch.eye(len(basis))[index])
        np.testing.assert_allclose(rendered, radial * (np.cos(k * phi) + np.sin(k * phi)), atol=3e-5)


@every_basis
def test_the_sampled_basis_is_orthonormal(kind):
    basis = kind(64, band_limit=0.25, radius=12)
    images = basis.synthesize(torch.eye(len(basis))).flatten(1)
    # The tails of `hb` reach beyond any grid, most of all for the functions that lie furthest out.
    assert (images @ images.T - torch.eye(len(basis))).abs().max() < 0.02


@every_basis
@odd_and_even
def test_analysis_then_synthesis_returns_a_smooth_image(kind, size):
    basis = kind(size)
    torch.testing.assert_close(basis.synthesize(basis.analyze(gaussian(size))), gaussian(size), atol=2e-4, rtol=0)


@every_basis
def test_a_smooth_image_has_no_high_frequencies(kind):
    basis = kind(48)
    coefficients = basis.analyze(gaussian(48))
    assert coefficients[basis.frequencies > 0.3].norm() < 1e-3 * coefficients.norm()


@every_basis
@odd_and_even
@pytest.mark.parametrize("angles", [ANGLES, torch.arange(10) * (np.pi / 5)])
def test_a_gaussian_projects_to_its_closed_form(kind, size, angles):
    basis = kind(size)
    centres = (6 * angles.cos() - 4 * angles.sin())[:, None]
    expected = np.sqrt(2 * np.pi) * 2.5 * torch.exp(-((grid(size)[0] - centres) ** 2) / (2 * 2.5**2))
    found = SteerableProjector(basis).at(angles)(basis.analyze(gaussian(size)))
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


@every_basis
@odd_and_even
def test_an_ellipse_projects_to_its_closed_form(kind, size):
    basis = kind(size)
    _, x, y = grid(8 * size)
    ellipse = ((x / 8 / 18) ** 2 + (y / 8 / 11) ** 2 <= 1).float().view(size, 8, size, 8).mean((1, 3))
    extent = ((18 * ANGLES.cos()) ** 2 + (11 * ANGLES.sin()) ** 2)[:, None]
    expected = 2 * 18 * 11 / extent * (extent - grid(size)[0] ** 2).clamp_min(0).sqrt()
    found = SteerableProjector(basis).at(ANGLES)(basis.analyze(ellipse))
    assert (found - expected).norm() < 0.025 * expected.norm()


@every_basis
@odd_and_even
@pytest.mark.parametrize("band_limit", [None, 0.1])
@pytest.mark.parametrize("angles", [ANGLES, torch.arange(6) * (np.pi / 3)])
def test_adjoints_are_exact(kind, size, band_limit, angles):
    basis, generator = kind(size), torch.Generator().manual_seed(0)
    coefficients = torch.randn(2, 3, len(basis), generator=generator) * (basis.frequencies <= (band_limit or 1))
    whole = SteerableProjector(basis).at(angles)
    limited = SteerableProjector(basis).at(angles, band_limit)
    torch.testing.assert_close(limited(coefficients), whole(coefficients))
    for apply in (limited, basis.synthesize):
        variable = coefficients.clone().requires_grad_()
        output = apply(variable)
        probe = torch.randn(output.shape, generator=generator)
        (gradient,) = torch.autograd.grad(output, variable, probe)
        assert (gradient * coefficients).sum() == pytest.approx(float((output.detach() * probe).sum()), rel=1e-3)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:900], lambda data: data[:900] + data[:899:-1]])
def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("TOMOKIT_CACHE", str(tmp_path))
    expected = Disk(16).profiles.values
    (stored,) = tmp_path.iterdir()
    whole = stored.read_bytes()
    stored.write_bytes(damage(whole))
    assert torch.equal(Disk(16).profiles.values, expected)
    assert stored.stat().st_size == len(whole)


def test_an_unwritable_cache_is_done_without(tmp_path, monkeypatch):
    expected = Disk(16).profiles.values
    (tmp_path / "file").touch()
    monkeypatch.setenv("TOMOKIT_CACHE", str(tmp_path / "file" / "cache"))
    assert torch.equal(Disk(16).profiles.values, expected)


@pytest.mark.parametrize(("size", "options"), [(2000, {}), (32, {"radius": 1}), (32, {"band_limit": 0.7})])
def test_impossible_bases_are_refused(size, options):
    with pytest.raises(InputError):
        HartleyBessel(size, **options)
