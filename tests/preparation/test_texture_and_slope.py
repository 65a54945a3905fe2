import numpy as np
import pytest

import tomokit


@pytest.mark.parametrize("share", [0.1, 0.25, 0.5, -0.25])
@pytest.mark.parametrize("noise", [0.002, 0.05])
def test_line_integrals_on_a_slope_are_no_counts(prepared, clean, rng, share, noise):
    slope = abs(share) * clean.max() * np.linspace(0, 1, clean.shape[1])[:: int(np.sign(share))]
    result = prepared(clean + slope + noise * rng.normal(size=clean.shape))
    assert not result.from_counts
    assert np.abs((result.line_integrals[:, 0] - clean).mean(0)).max() < 0.02 * clean.max()


@pytest.mark.parametrize(("flats", "averaged"), [(20, 1), (1, 100), (10, 16)])
def test_fine_texture_is_not_noise(project, angles, rng, flats, averaged):
    grains = [(rng.choice([-3, 3]), *rng.uniform(-0.65, 0.65, 2), 0.015, 0.015, 0) for _ in range(300)]
    depth = 0.6 * project(angles, 128, 50, parts=[(1, 0, 0, 1, 1, 0), *grains])
    flickers = rng.normal(1, 0.01, (len(angles), 1))
    counts = rng.poisson(19_000 * flickers * np.exp(-depth))[:, None]
    scan = tomokit.read(tomokit.Scan(frames=counts, flats=rng.poisson(19_000 * averaged, (flats, 1, 128)) / averaged))
    prepared = tomokit.prepare(scan)
    assert prepared.full_sigma == pytest.approx(np.sqrt(np.exp(depth).mean() / 19_000), rel=0.1)
    instrument = tomokit.pose(prepared, tomokit.configure({})).instrument
    described = instrument.noise.describe(instrument.noise_parameters)
    assert float(described.split()[4].replace(",", "")) == pytest.approx(19_000, rel=0.2)
    assert described.endswith("open beam")
