import math
from dataclasses import replace

import pytest
import torch

from tomokit import Monitor, Poses, Slab
from tomokit_linear import FilteredBackProjection
from tomokit_linear.pencils import PencilSums
from tomokit_linear.slab_rays import SlabRays

SHAPE = (36, 40, 40)
RAYS = {"cone": (0, 90), "nodding": (0.2, math.inf), "both": (0.15, -70), "near": (0, 38), "steep": (1.2, math.inf)}


@pytest.fixture(params=RAYS)
def scan(request, blobs, make_problem, seed):
    """A slab, its object, and frames that are exact."""
    (nod, distance), body, angles = RAYS[request.param], blobs(SHAPE, seed), torch.arange(20) * 0.33
    poses = replace(Poses.at(angles), nods=nod * (2.4 * torch.arange(20)).sin(), down=torch.full((20,), 1.3))
    problem = make_problem(body.frames(poses, (24, 40), distance), representation="pixel", angles=angles)
    slab = Slab(problem=problem, nods=poses.nods, source_distance=distance, top_row=12.8, top_slice=17.5, slices=36)
    return slab, body.volume()


def test_the_projection_gives_the_line_integrals_and_is_nearly_adjoint(scan):
    slab, volume = scan
    project, frames = SlabRays(slab).projection(), slab.problem.layers
    assert (project(volume) - frames).norm() < 0.012 * frames.norm()
    assert (project.T(frames) * volume).sum() == pytest.approx(float(frames.square().sum()), rel=0.02)


def test_both_forms_agree(scan, both_forms):
    slab, volume = scan

    def work():
        project = SlabRays(slab).projection()
        return (
            project(volume),
            project.T(slab.problem.layers),
            FilteredBackProjection().solve_slab(slab, Monitor()).image,
        )

    for compiled, plain in zip(*both_forms(work), strict=True):
        assert (compiled - plain).norm() < 1e-4 * plain.norm()


@pytest.mark.parametrize("samples", [1, 7, 50])
def test_pencils_of_any_stretch_go_on_beyond_their_ends(samples, both_forms, seed):
    generator = torch.Generator().manual_seed(seed)
    planes, terms = torch.randn(3, 5, samples, generator=generator), torch.rand(4, 400, 3, generator=generator)
    terms = terms * torch.tensor([8, 160, 3, 1.0])[:, None, None] - torch.tensor([2, 90, 0.2, 0.5])[:, None, None]

    def work():
        sums = PencilSums(400, 37, planes)
        sums.add(None, planes, lambda some: terms[:, some])
        return sums.values

    torch.testing.assert_close(*both_forms(work), atol=2e-4, rtol=0)
