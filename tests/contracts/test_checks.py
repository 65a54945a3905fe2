"""The contract checks can fail: each kind of fault is planted, and must be named."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tomokit import Estimate, Operator, Reader, Scan, Solver, testing
from tomokit.interfaces.volume_projector import GriddingProjector
from tomokit_angles import Learned
from tomokit_linear import FilteredBackProjection
from tomokit_pixel import Pixel, SliceProjector


def variant(base, **members):
    return type("Faulty", (base,), {"__doc__": "A part with one fault.", "name": "faulty", **members})


@pytest.mark.parametrize(
    ("stray", "message"),
    [
        (lambda x: x + torch.arange(3), "left on the host"),
        (lambda x: torch.eye(3).T[:2] @ x, "left on the host"),
        (lambda x: torch.cat([x, torch.from_numpy(np.ones(3))]), "left on the host"),
        (lambda x: x * x.cpu(), "left on the host"),
        (lambda x: torch.ones(3)[x.long()], "left on the host"),
        (lambda x: torch.nn.Linear(3, 2)(x), "left on the host"),
        (lambda x: x.numpy(), "goes to NumPy"),
    ],
)
def test_a_stray_tensor_is_caught(stray, message):
    with testing.strict_device() as device, pytest.raises(AssertionError, match=message):
        stray(torch.ones(3, device=device))


def test_what_a_gpu_allows_is_allowed():
    with testing.strict_device() as device:
        x = torch.ones(3, device=device, requires_grad=True)
        table = torch.from_numpy(np.arange(3.0)).to(x)
        torch.nn.Linear(3, 1).to(device)(x).backward()
        y = (x * table * torch.tensor(2.0))[torch.tensor([2, 1])]
        assert (y.device, y.cpu().device.index, x.grad.device) == (device, None, device)
        assert y.detach().cpu().numpy().tolist() == [4, 2]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"__doc__": None}, "docstring"),
        ({"synthesize": lambda self, c: Pixel.synthesize(self, c).relu()}, "linear"),
        ({"synthesize": lambda self, c: Pixel.synthesize(self, c).detach()}, "differentiable"),
        ({"synthesize": lambda self, c: Pixel.synthesize(self, c).double()}, "float32"),
        ({"analyze": lambda self, image: image.mT.flatten(-2)}, "undo `analyze`"),
        ({"to_spectral": lambda self, c: 2 * Pixel.to_spectral(self, c)}, "orthogonal"),
        ({"frequencies": property(lambda self: Pixel.frequencies.func(self).flip(0))}, "spectral coordinates"),
        ({"frequencies": property(lambda self: Pixel.frequencies.func(self).cpu())}, "on the device"),
        ({"constrain": lambda self, c: c / 2}, "`constrain`"),
    ],
)
def test_a_faulty_representation_is_caught(members, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_representation(variant(Pixel, **members))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda project: Operator(lambda x: project(x).flip(-1), project.adjoint), "line integrals"),
        (lambda project: Operator(project.forward, lambda y: 1.01 * project.T(y)), "must equal ⟨Ax, y⟩"),
    ],
)
def test_a_faulty_projector_is_caught(spoil, message):
    faulty = variant(SliceProjector, radon=lambda self, angles: spoil(SliceProjector.radon(self, angles)))
    with pytest.raises(AssertionError, match=message):
        testing.check_projector(faulty, Pixel)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"log_pmf": lambda self, p: Learned.log_pmf(self, p) + 1}, "sum to 1"),
        ({"update": lambda self, p, counts: -Learned.update(self, p, counts)}, "less likely"),
        ({"sample": lambda self, p, *rest: Learned.sample(self, 0 * p, *rest)}, "follow the PMF"),
    ],
)
def test_a_faulty_angle_model_is_caught(members, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_angle_model(variant(Learned, **members))


def guess(problem, **source):
    return Estimate(angles=torch.rand(len(problem.layers), **source))


def forgetful(problem, monitor):
    total = (monitor.resumed() or {"total": 0})["total"] + torch.ones(())
    monitor.checkpoint(lambda: {"total": total})
    return Estimate(angles=total * problem.projections[:, 0])


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda problem, _: Estimate(), "must have angles"),
        (lambda problem, _: Estimate(angles=problem.projections[0]), "shape"),
        (lambda problem, _: guess(problem, device=problem.device), "only from `problem.generator`"),
        (lambda problem, _: guess(problem, generator=problem.generator), "Give it `device=`"),
        (lambda problem, _: Estimate(angles=problem.layers.zero_()[:, 0, 0]), "must not be changed"),
        (lambda _, monitor: monitor.progress(50, "percent"), "between 0 and 1"),
        (forgetful, "resumed run"),
    ],
)
def test_a_faulty_solver_is_caught(run, message, registry):
    faulty = variant(Solver, run=lambda self, problem, start, monitor: run(problem, monitor))
    with pytest.raises(AssertionError, match=message):
        testing.check_solver(faulty, Pixel, registry=registry)


def test_a_mirrored_image_from_known_angles_is_caught(registry):
    def run(self, problem, start, monitor):
        return FilteredBackProjection.run(self, replace(problem, angles=-problem.angles), start, monitor)

    with pytest.raises(AssertionError, match="must be the object"):
        testing.check_solver(variant(FilteredBackProjection, run=run), registry=registry)


@pytest.mark.parametrize(
    ("recognises", "order", "message"),
    [
        (lambda path: path.suffix == ".npy", 1, "upper-case"),
        (lambda path: True, 1, "another format"),
        (lambda path: True, -1, "must be the file's"),
    ],
)
def test_a_faulty_reader_is_caught(recognises, order, message, tmp_path):
    frames = np.arange(24.0).reshape(4, 2, 3)
    np.save(tmp_path / "scan.npy", frames)
    faulty = variant(
        Reader, recognises=staticmethod(recognises), read=lambda self, path, member: Scan(frames=np.load(path)[::order])
    )
    with pytest.raises(AssertionError, match=message):
        testing.check_reader(faulty, tmp_path / "scan.npy", frames)


def spoilt_at(change):
    def at(self, geometry, volume_shape, frame_shape, *, height=0.0):
        geometry, height = change(geometry, height)
        return GriddingProjector.at(self, geometry, volume_shape, frame_shape, height=height)

    return {"at": at}


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (spoilt_at(lambda geometry, height: (replace(geometry, scales=geometry.scales**0), height)), "line integrals"),
        (spoilt_at(lambda geometry, height: (replace(geometry, source_distance=-60), height)), "line integrals"),
        (spoilt_at(lambda geometry, height: (geometry, -height)), "`height`"),
        ({"derivatives": lambda *arguments: 1.1 * GriddingProjector.derivatives(*arguments)}, "derivative in 'angles'"),
    ],
)
def test_a_faulty_volume_projector_is_caught(members, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_volume_projector(variant(GriddingProjector, **members), source_distances=(60.0,))
