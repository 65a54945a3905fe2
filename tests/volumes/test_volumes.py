import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import tomokit
from tomokit import Estimate, Monitor, Poses, Scan, Slab, Solver
from tomokit.solving import volumes
from tomokit.storage.slices import SlicesOnDisk
from tomokit.testing import strict_device
from tomokit_linear import tv

SHAPE, DISTANCE = (24, 32, 32), 70.0
CONE = {"beam": "cone", "fan_degrees": math.degrees(math.atan(16 / DISTANCE))}
TURN = torch.arange(72) * (math.tau / 72)


@pytest.fixture(scope="module")
def body(blobs):
    return blobs(SHAPE)


def error(volume, body, level=0.3):
    """By default within the blobs. Around them lies the faint veil of what no circular orbit measures."""
    truth = body.volume().numpy()
    return np.linalg.norm((volume[:] - truth)[truth >= level]) / np.linalg.norm(truth[truth >= level])


def finished(frames, poses, options, clockwise=False, **where):
    """The result of finishing from the true poses."""
    settings = tomokit.configure({"solver": "fbp", "shifts": "each" if poses.across.any() else "none"} | options)
    scan = Scan(frames=frames.numpy(), angles=poses.angles.numpy(), axes="theta:y:x", sigma=options.get("sigma", 0))
    prepared = tomokit.prepare(tomokit.read(scan), settings.prepare)
    instrument = replace(tomokit.pose(prepared, settings).instrument, clockwise=clockwise, axis=0.0)
    prepared = replace(prepared, line_integrals=frames.numpy(), raw=None, shifts="each")
    prepared = replace(prepared, offsets=poses.across.double().numpy() if poses.across.any() else None)
    estimate = Estimate(
        image=torch.zeros(32, 32), angles=poses.angles, nods=poses.nods, pmf=torch.ones(8), instrument=instrument
    )
    return tomokit.finish(prepared, estimate, None, settings, **where)


def nodding(angles=TURN):
    return replace(Poses.at(angles), nods=0.15 * (2.4 * torch.arange(len(angles))).sin())


SCANS = {
    "full turn": Poses.at(TURN),
    "uneven": Poses.at((TURN + 0.6 * TURN.sin()).flip(0)),
    "short": Poses.at(torch.linspace(-1, 2.9, 60)),
    "nodding": nodding(),
    "shifted": replace(Poses.at(TURN), across=1 + (2.4 * torch.arange(72)).cos()),
}


@pytest.mark.parametrize("scan", SCANS)
def test_fdk_gives_the_object(body, scan):
    frames = body.frames(SCANS[scan], SHAPE[:2], DISTANCE)
    assert error(finished(frames, SCANS[scan], CONE).volume, body) < 0.03


@pytest.mark.parametrize("unseen", [0, 11])
@pytest.mark.parametrize("solver", ["fbp", "tv"])
def test_a_rod_that_leaves_the_frames_is_exact_even_if_one_side_is_unseen(make_problem, registry, solver, unseen):
    across, up = torch.arange(32) - 15.5, 20 - torch.arange(20.0)[:, None]
    tilts = (across / DISTANCE).atan()
    misses = across * tilts.cos() - 8 * (TURN[:, None, None] - tilts).cos()
    frames = math.tau**0.5 * 2 * (-misses.square() / 8).exp() * (1 + up**2 / (DISTANCE**2 + across**2)).sqrt()
    frames[..., :unseen] = 0
    instrument = tomokit.Instrument()
    instrument = replace(instrument, sampling=replace(instrument.sampling, unseen=(unseen, 0)))
    problem = make_problem(frames, representation="pixel", angles=TURN, instrument=instrument)
    slab = Slab(problem=problem, nods=0 * TURN, source_distance=DISTANCE, top_row=20, top_slice=13, slices=4)
    rod = (-((across - 8).square() + across[:, None].square()) / 8).exp().expand(4, -1, -1)
    assert (registry.get(Solver, solver)().solve_slab(slab, Monitor()).image - rod).norm() < 0.02 * rod.norm()


def test_slices_made_one_by_one_are_far_worse_and_doubtful(body):
    class Flat(tv.TotalVariation):
        name = "flat"
        solve_slab = Solver.solve_slab

    frames = body.frames(nodding(), SHAPE[:2], DISTANCE)
    whole, flat = (finished(frames, nodding(), CONE | {"solver": solver}) for solver in ("tv", Flat))
    assert error(flat.volume, body) > 2 * error(whole.volume, body)
    assert [finding.verdict for finding in flat.findings if "one row alone" in finding.reason] == ["doubtful"]
    assert not any("one row alone" in finding.reason for finding in whole.findings)


def test_the_source_may_be_on_the_other_side(body):
    frames = body.frames(nodding(), SHAPE[:2], -DISTANCE)
    right, wrong = (error(finished(frames, nodding(), CONE, clockwise).volume, body) for clockwise in (True, False))
    assert right < 0.03 < wrong / 2


def test_hardening_is_undone(body):
    frames = (0.2 * body.frames(Poses.at(TURN), SHAPE[:2], DISTANCE)).log1p() / 0.2
    assert error(finished(frames, Poses.at(TURN), CONE | {"hardening": 0.2}).volume, body) < 0.03


@pytest.mark.parametrize("size", [24, 45])
def test_any_size_samples_the_same_object(body, size):
    volume = finished(body.frames(nodding(), SHAPE[:2], DISTANCE), nodding(), CONE | {"size": size}).volume
    assert volume.shape == (24, size, size)
    back = tomokit.numerics.resample(tomokit.numerics.resample(torch.tensor(volume), 32).mT, 32).mT
    assert error(back.numpy() * size / 32, body) < 0.05


@pytest.mark.parametrize(("beam", "distance"), [({}, math.inf), (CONE, DISTANCE)], ids=["parallel", "cone"])
def test_tv_fills_a_missing_wedge_better_than_fdk(body, beam, distance):
    poses = nodding(torch.linspace(-1.2, 1.2, 30))
    frames = body.frames(poses, SHAPE[:2], distance)
    fitted, filtered = (error(finished(frames, poses, beam | {"solver": name}).volume, body) for name in ("tv", "fbp"))
    assert fitted < filtered / 2


def test_tv_denoises_the_fdk_volume_of_a_large_cone(body, seed, monkeypatch):
    monkeypatch.setattr(tv, "LARGEST_CONE", 0)
    frames = body.frames(Poses.at(TURN), SHAPE[:2], DISTANCE)
    frames += 0.5 * torch.randn(frames.shape, generator=torch.Generator().manual_seed(seed))
    fitted, filtered = (finished(frames, Poses.at(TURN), CONE | {"solver": n, "sigma": 0.5}) for n in ("tv", "fbp"))
    assert error(fitted.volume, body, 0) < error(filtered.volume, body, 0) / 2
    assert tv.FDK_NOTE in fitted.findings


@pytest.mark.parametrize(("options", "bound"), [({}, 1e-4), ({"size": 24}, 1e-4), ({"solver": "tv"}, 0.03)])
def test_slabs_join_without_a_seam(body, options, bound, monkeypatch):
    poses = nodding(TURN[::2])
    frames = body.frames(poses, SHAPE[:2], DISTANCE)
    whole = finished(frames, poses, CONE | options).volume
    monkeypatch.setattr(volumes, "SLAB_VOXELS", 1)
    assert np.linalg.norm(finished(frames, poses, CONE | options).volume - whole) < bound * np.linalg.norm(whole)


def test_a_volume_resumes_and_each_slab_gets_only_its_rows(body, tmp_path, monkeypatch):
    monkeypatch.setattr(volumes, "SLAB_VOXELS", 1)
    frames, handed = body.frames(Poses.at(TURN), SHAPE[:2], DISTANCE), []

    class Watched(tomokit.Workers):
        def map(self, function, items):
            for item in items:
                handed.append((item[0], item[2].shape[1]))
                yield function(item)

    whole = finished(frames, Poses.at(TURN), CONE).volume
    SlicesOnDisk(tmp_path / "slices", SHAPE).append(whole[:11])
    resumed = finished(frames, Poses.at(TURN), CONE, workers=Watched(), slices=SlicesOnDisk(tmp_path / "slices", SHAPE))
    assert np.allclose(resumed.volume[:], whole, atol=1e-6)
    assert [wanted for wanted, _ in handed] == [range(8, 16), range(16, 24)] and handed[1][1] < 18


@pytest.mark.parametrize("sense", [1, -1])
def test_a_recorded_source_gives_a_cone_whichever_way_the_angles_count(body, sense):
    frames = body.frames(Poses.at(TURN), SHAPE[:2], DISTANCE).numpy()
    scan = Scan(frames=frames, angles=sense * TURN.numpy(), axes="theta:y:x", pixel_size=1e-4, source_distance=7e-3)
    result = tomokit.reconstruct(scan, solver="fbp", assess=False)
    assert error(result.volume[:, ::sense], body) < 0.03
    assert any(note.startswith("Beam: a cone of 12.88°") for note in result.notes)
    thin = tomokit.reconstruct(replace(scan, frames=frames[:, 11:13]), solver="fbp", assess=False)
    assert any(note.startswith("Beam: a fan") for note in thin.notes)


@pytest.mark.parametrize(("name", "options"), [("fbp", {}), ("tv", {"fit": "frames"}), ("tv", {"fit": "fdk"})])
def test_slabs_stay_on_the_device(registry, name, options):
    def solved(device):
        pixels = registry.get(tomokit.Representation, "pixel")
        problem = tomokit.Problem(
            layers=torch.ones(6, 5, 12, device=device),
            angles=torch.arange(6.0, device=device),
            sigma=0.1,
            projector=registry.projector_for(pixels)(pixels(12, device)),
            angle_model=registry.get(tomokit.AngleModel, "uniform")(device=device),
            registry=registry,
            generator=torch.Generator(),
        )
        slab = Slab(problem=problem, nods=problem.angles / 50, source_distance=40, top_row=3, top_slice=2, slices=3)
        solver = registry.get(Solver, name)(**options, **({"iterations": 4} if options else {}))
        return solver.solve_slab(slab, Monitor()).image.cpu()

    with strict_device() as device:
        found = solved(device)
    assert torch.allclose(found, solved(torch.device("cpu")), atol=1e-4)
