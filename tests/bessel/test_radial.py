import numpy as np
import pytest
from scipy import special

from tomokit_bessel.radial import orders

NODES, WEIGHTS = np.polynomial.legendre.leggauss(400)
U, DU = (NODES + 1) / 2, WEIGHTS / 2


@pytest.fixture(scope="module", params=[0, 1, 2, 7, 30])
def functions(request):
    return list(orders(50.0, 80.0))[request.param]


def test_the_spline_is_the_bessel_function(functions):
    x = np.linspace(0, 80, 999)
    np.testing.assert_allclose(functions.bessel(x), special.jv(functions.order, x), atol=1e-6)


def test_the_functions_are_orthonormal(functions):
    values = functions.confined(U)
    np.testing.assert_allclose(2 * np.pi * (values * U * DU) @ values.T, np.eye(len(values)), atol=1e-4)


def test_the_transform_matches_direct_integration_even_at_its_poles(functions):
    w = np.concatenate([np.linspace(0, 80, 57), functions.zeros, functions.zeros + 0.011])
    direct = 2 * np.pi * (functions.confined(U) * U * DU) @ special.jv(functions.order, np.outer(U, w))
    np.testing.assert_allclose(functions.spread(w), direct, atol=2e-5)


def test_second_moments_match_direct_integration(functions):
    values = functions.confined(U)
    np.testing.assert_allclose(functions.second_moments(), 2 * np.pi * (values * U**3 * DU) @ values.T, atol=1e-4)
