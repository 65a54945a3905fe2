"""The preparation and the model, each against what is known to be true."""

import math

import numpy as np
import pytest
import torch

from tomokit import Monitor, Scan, Task
from tomokit.bench.relion import table
from tomokit_filament.averages import Averages, centred
from tomokit_filament.context import Context
from tomokit_filament.model import POSES, Candidates, Fits, Section, asymmetry, similarity
from tomokit_filament.polymorphs import two_groups
from tomokit_filament.refinement import Refinement
from tomokit_filament.search import StripMixture
from tomokit_filament.strips import Strips, screen, wavenumbers
from tomokit_likelihood.toolkit import FoldedMixture, Mixture, Unknowns

CPU = torch.device("cpu")


def strips_of(filament):
    return Strips.of(Averages.of(torch.from_numpy(filament.frames)))


def blobs(size, *centres, width=0.12):
    """Gaussians of unit mass, at x + iy in radii."""
    places = centred(size, CPU) * (2 / size)
    squares = [(places - centre.real) ** 2 + (places[:, None] + centre.imag) ** 2 for centre in centres]
    return sum(torch.exp(-square / (2 * width**2)) for square in squares) / (2 * math.pi * width**2)


@pytest.mark.parametrize("size", [26, 40], ids=["tabulated", "projected"])
def test_views_match_the_closed_form(registry, size):
    section, angles, k = Section(size, registry, CPU), torch.tensor([0.3, 2.0, 4.4]), wavenumbers(size, CPU)
    views = section.views(angles[None])(section.harmonics_of(blobs(size, 0.4 + 0.2j)[None]))[0]
    phases = (0.4 * angles.cos() + 0.2 * angles.sin())[:, None] * k
    expected = torch.stack([phases.cos(), phases.sin()]) * torch.exp(-((0.12 * k) ** 2) / 2)
    torch.testing.assert_close(views, expected, atol=0.01, rtol=0)


def test_similarity_ignores_turns_and_mirrors_and_asymmetry_finds_the_order(registry):
    section, points = Section(32, registry, CPU), np.array([0.5, 0.3j, -0.2 - 0.4j])
    others = torch.stack([blobs(32, *points * np.exp(1j)), blobs(32, *points.conj()), blobs(32, 0.5, -0.5)])
    turned, mirrored, other = similarity(section, blobs(32, *points), others)
    assert min(turned, mirrored) > 0.99 and other < 0.7
    assert similarity(section, blobs(28, *points), others[:1]) > 0.99  # Polymorphs may differ in their sizes.
    triple = blobs(32, *0.5 * np.exp(2j * np.pi * np.arange(3) / 3))
    assert asymmetry(section, triple, 3) < 0.01 and asymmetry(section, triple, 2) > 0.5


@pytest.mark.parametrize("direction", [0, 35, 90])
def test_the_axis_the_mask_and_the_noise_are_measured(small, direction):
    noisy, clean = (small(direction=direction, roll=0, shift=0, snr=snr) for snr in (4, 1e9))
    strips = strips_of(noisy)
    assert strips.outline.rolls.rad2deg().numpy() == pytest.approx(direction, abs=2)
    assert strips.outline.shifts.abs().max() < 0.5 and strips.outline.halo.depth == 0
    assert strips.averages.reach == pytest.approx(0.48 * 56 - 3, abs=1.5)
    rows = strips.rows(18, 1.2)
    exact = Strips(Averages.of(torch.from_numpy(clean.frames)), strips.outline, strips.noise).rows(18, 1.2)
    assert float((rows.values - exact.values).square().mean() / rows.variances.mean()) == pytest.approx(1, abs=0.3)


def test_a_halo_is_undone(small):
    plain, dark = (strips_of(small(defocus=defocus, snr=30, roll=0, shift=0)) for defocus in (0, 15000))
    assert dark.outline.halo.depth > 0.7
    assert dark.outline.radius == pytest.approx(plain.outline.radius, rel=0.2)
    profile = dark.outline.densities(dark.averages)[0].mean((0, 1))
    assert profile.min() > -0.1 * profile.max()


def test_the_strands_ripple_is_removed_from_fine_pixels(small):
    filament = small(count=2, box=128, pixel_size=1.5, roll=0, snr=100)
    rippled = filament.frames * (1 + np.cos(2 * np.pi * 1.5 * np.arange(128) / 4.75))
    plain, cleaned = (screen(Scan(frames=frames), 1.5, CPU)[0].pictures for frames in (filament.frames, rippled))
    assert (cleaned - plain).norm() < 0.1 * plain.norm()


def test_strips_are_placed_where_they_were_cut(registry, small, seed):
    section, rows = Section(26, registry, CPU), strips_of(small(count=6)).rows(26, 1.0)
    truth = Candidates(blobs(26, 0.5, 0.3j, -0.2 - 0.4j)[None], torch.ones(1))
    angles = 2 * math.pi * torch.rand(6, generator=torch.Generator().manual_seed(seed))
    polarities = torch.tensor([1.0, -1, -1, 1, 1, -1])
    runs = (angles[:, None] + polarities[:, None] * rows.places).view(1, -1)
    views = section.views(runs)(section.harmonics_of(truth.images))[0].unflatten(1, (6, -1))
    rows.values[:] = views.transpose(0, 1) * rows.whitening
    placed = StripMixture(section, rows, 0.001).place(truth)
    assert (placed.angles[0] - angles).cos().min() > math.cos(0.06)
    assert placed.polarities[0].tolist() == polarities.tolist()


@pytest.mark.parametrize("name", ["image", *POSES, "twists", "centres"])
def test_the_fit_s_derivatives_are_those_of_its_templates(registry, small, name):
    filament, generator = small(count=3), torch.Generator().manual_seed(0)
    context = Context(Task(scan=filament.scan, registry=registry, generator=generator), Monitor(), 1, None)
    refinement = Refinement(context, strips_of(filament), 1.5, 1, 18)
    images = torch.stack([blobs(18, 0.5, 0.3j, width=0.2), blobs(18, -0.4, 0.2 + 0.4j, width=0.2)])
    angles, polarities = 6 * context.uniform(2, 3), torch.tensor([[1.0, -1, 1], [-1, 1, 1]])
    fits = Fits.of(Candidates(images, torch.tensor([1.5, 1.2])), angles, polarities, torch.full((2, 3), 0.1))
    unknowns = refinement.unknowns(fits)
    # The strips are made to be the first one's templates, since only there do moving them and it come to the same.
    refinement.rows.values.zero_()
    templates = -refinement.linearised(fits, unknowns, ()).residuals[:3] * math.sqrt(refinement.variance)
    refinement.rows.values.copy_(templates.view_as(refinement.rows.values))
    linear, still = refinement.linearised(fits, unknowns, [name]), 0 * unknowns.image

    step = 1e-3 * context.normal(*({"image": still} | unknowns.own | unknowns.shared)[name].shape)
    if name == "image":
        change, expected = Unknowns(step), linear.by_image(step)[0]
        assert float((linear.by_image.T(expected[None]) * step).sum()) == pytest.approx(
            float(expected.square().sum()), 1e-3
        )
    elif name in POSES:
        change, expected = Unknowns(still, {name: step}), step[:, None] * linear.by_own[name]
    else:
        change, expected = Unknowns(still, {}, {name: step}), torch.tensordot(step, linear.by_shared[name], 1)
    found = linear.residuals - linear.residuals_at(unknowns + change)
    assert (found - expected)[:3].norm() < 0.05 * expected[:3].norm()


@pytest.mark.parametrize("kind", [Mixture, FoldedMixture])
def test_a_tolerant_mixture_s_statistics_are_its_gradient(kind):
    generator = torch.Generator().manual_seed(0)
    rows, templates, step = (
        torch.randn(shape, generator=generator).double() for shape in ((9, 6), (1, 4, 6), (1, 4, 6))
    )
    rows[0] *= 10
    poses = 8 if kind is FoldedMixture else 4
    mixture, log_pmf = kind([lambda: rows], tolerance=2.0), rows.new_full((1, poses), -math.log(poses))
    costs, sums, counts, _ = mixture.expect(templates, log_pmf)
    slope = (mixture.expect(templates + 1e-6 * step, log_pmf).costs - costs).sum() / 1e-6
    assert float(((counts[..., None] * templates - sums) * step).sum()) == pytest.approx(float(slope), rel=1e-4)
    assert costs[0, 0] < 0.2 * kind([lambda: rows]).expect(templates, log_pmf).costs[0, 0]


def test_groups_are_chains_of_matches_and_a_stray_joins_none():
    places = torch.tensor([0.0, 1, 2, 3, 10, 11, 12, 40])
    groups = two_groups((places - places[:, None]).abs().fill_diagonal_(torch.inf), 3)
    assert sorted(group.nonzero()[:, 0].tolist() for group in groups) == [[0, 1, 2, 3], [4, 5, 6]]


def test_the_benchmark_counts_right_and_wrongly_trusted_runs():
    scores = [(0.99, 0.01, "reliable"), (0.99, 0.05, "reliable"), (0.97, 0.0, "doubtful"), (0.8, 0.0, "reliable")]
    keys = "correlation", "crossover_error", "verdict"
    rows = [{"case": "a", "program": "tomokit", "cpu_s": 3} | dict(zip(keys, row, strict=True)) for row in scores]
    assert list(table(rows))[-1] == "| `a` | tomokit | 2 of 4 | 0.980 (0.800–0.990) | 1 | 1 | 3 |"
