"""Sound projectors whose adjoints go through autograd pass the contract, and a projector that fails is noticed."""

import numpy as np
import pytest
import torch

from tomokit import Operator, Projector, testing
from tomokit_pixel import Pixel


def sinc_weights(size, angles):
    """(angles, detector, pixels), in NumPy."""
    axis = np.arange(size) - (size - 1) / 2
    places = axis * np.cos(angles)[:, None, None] - axis[:, None] * np.sin(angles)[:, None, None]
    return np.sinc(axis[:, None] - places.reshape(len(angles), 1, -1)).astype(np.float32)


def through_numpy(weights, basis):
    def product(rule, values):
        return torch.from_numpy(np.einsum(rule, weights, values.detach().cpu().numpy())).to(values.device)

    def adjoint(projections):
        images = product("jtn,...jt->...n", projections)
        with torch.enable_grad():
            origin = torch.zeros_like(images, requires_grad=True)
            return torch.autograd.grad(basis.synthesize(origin).flatten(-2), origin, images)[0]

    return Operator(lambda x: product("jtn,...n->...jt", basis.synthesize(x).flatten(-2)), adjoint)


def through_torch_func(weights, basis):
    matrix = torch.as_tensor(weights, device=basis.device)

    def forward(x):
        return torch.einsum("jtn,...n->...jt", matrix, basis.synthesize(x).flatten(-2))

    return Operator(forward, lambda y: torch.func.vjp(forward, y.new_zeros(*y.shape[:-2], len(basis)))[1](y)[0])


@pytest.mark.parametrize("operator", [through_numpy, through_torch_func])
def test_an_adjoint_by_autograd_raises_no_alarm(operator):
    class Dense(Projector):
        """Projects with a dense matrix."""

        name = "dense"
        serves = classmethod(lambda cls, representation: True)

        def at(self, angles, band_limit=None):
            return operator(sinc_weights(self.representation.size, angles.cpu().numpy()), self.representation)

    testing.check_projector(Dense, Pixel)


@pytest.mark.parametrize("direction", ["direct_FP", "direct_BP"])
def test_astra_writing_nothing_is_an_error(direction, registry, monkeypatch):
    astra = pytest.importorskip("astra")
    project = registry.get(Projector, "astra")(Pixel(16)).at(torch.tensor([0.0, 1.0]))
    assert not project.T(project(torch.zeros(256))).any()
    monkeypatch.setattr(astra.projector, direction, lambda *arguments, out: None)
    project = registry.get(Projector, "astra")(Pixel(16)).at(torch.tensor([0.0, 1.0]))
    with pytest.raises(MemoryError, match="wrote nothing"):
        project.T(project(torch.ones(256)))
