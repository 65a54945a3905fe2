import pytest
import torch


@pytest.fixture(
    params=["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"))]
)
def device(request):
    return request.param


@pytest.fixture
def brief():
    """Options that keep each slow solver short."""
    return {
        "march": {"effort": 0.1},
        "em": {"iterations": 3, "starts": 2},
        "gan": {"steps": 8, "starts": 2},
        "tv": {"iterations": 12},
    }
