"""Users' files through `tomokit info` and `tomokit run`."""

from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

from tomokit import load_result
from tomokit.numerics import align_angles, wrap
from tomokit.simulation import simulate

QUICK = ("--solver", "fbp", "--set", "assess=false", "-o", "out")


def header_only(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", shape, "u2", chunks=True)[0, 0, 0] = 1


BAD = {
    "no file": lambda path, sinogram: None,
    "is empty": lambda path, sinogram: path.touch(),
    "shape": lambda path, sinogram: np.save(path, sinogram[0]),
    "NaN": lambda path, sinogram: np.save(path, np.nan * sinogram),
    "constant": lambda path, sinogram: np.save(path, np.ones_like(sinogram)),
    "too few": lambda path, sinogram: np.save(path, sinogram[:3]),
    "limits": lambda path, sinogram: header_only(path, (10**9, 1, 101)),
    "GB of memory": lambda path, sinogram: header_only(path, (10**7, 1, 16_000)),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_run_refuses_bad_input_with_its_cause(cause, cli, sinogram):
    BAD[cause](Path("scan.npy"), sinogram)
    assert cause in cli("run", "scan.npy", status=[2])


def test_the_limits_hold_in_the_order_that_is_given(cli):
    header_only("scan.h5", (100, 1, 20_000))
    assert "limits" in cli("info", "scan.h5", "--set", "axes=theta:y:x", status=[2])


def test_outliers_keep_their_places_and_decisions_are_logged(cli):
    scan = simulate("demo", size=32, count=120, seed=10)
    sinogram, angles = np.array(scan.scan.frames[:, 0]), scan.truth.angles
    counts = 1e4 * np.exp(-sinogram / sinogram.max())
    counts[7], counts[50], counts[51, 3] = 0, np.nan, np.inf
    np.save("scan.npy", counts)
    lines = ["Versuch 3", "Nr;Winkel (°)", *(f"{i};{angle:.5f}" for i, angle in enumerate(np.degrees(angles)))]
    Path("angles.CSV").write_text("\r\n".join(lines).replace(".", ","), "utf-16")
    Path("run.toml").write_text('[run]\r\nangles = "angles.CSV"\r\n[prepare]\r\nsigma = 0,01\r\n', "utf-8-sig")

    cli("run", "scan.npy", "--config", "run.toml", *QUICK)
    result, angles = load_result("out"), np.where(np.isin(np.arange(120), [7, 50, 51]), np.nan, angles)
    assert (list(result.left_out), result.sigma) == ([7, 50, 51], 0.01)
    np.testing.assert_allclose(result.angles, angles, atol=1e-5)
    assert np.corrcoef(result.image.ravel(), scan.truth.image.ravel())[0, 1] > 0.97
    shown = [line[4:] for line in cli("info", "scan.npy", "--sigma", 0.01).splitlines() if line.startswith("  - ")]
    assert len(shown) > 8 and all(decision in Path("out/run.log").read_text() for decision in shown)


def test_a_pmf_from_a_spreadsheet_is_used(cli, sinogram):
    np.save("scan.npy", sinogram)
    lines = [f"{degrees};{'0,5' if degrees % 180 < 90 else '1,5'}" for degrees in range(0, 360, 5)]
    Path("pmf.csv").write_text("\r\n".join(["Winkel;p", *lines]), "utf-8-sig")
    cli(
        "run",
        "scan.npy",
        "--pmf",
        "pmf.csv",
        "--solver",
        "em",
        "--set",
        "iterations=1",
        "--set",
        "starts=1",
        *QUICK[2:],
    )
    pmf = load_result("out").pmf
    assert pmf[len(pmf) * 3 // 8] / pmf[len(pmf) // 8] == pytest.approx(3, rel=0.05)


def test_a_whole_run_is_unchanged_by_shuffling_rescaling_and_the_format(cli):
    sinogram = np.array(simulate("demo", size=32, count=300, seed=10).scan.frames[:, 0])
    savers = {
        "a.tif": tifffile.imwrite,
        "b.mrc": mrcfile.write,
        "c.mat": lambda *to: scipy.io.savemat(to[0], {"R": to[1].T}),
    }
    found = []
    for seed, (name, save) in enumerate(savers.items()):
        rng = np.random.default_rng(seed)
        order, scale = rng.permutation(300), 10 ** rng.uniform(-9, 9)
        save(name, (scale * sinogram[order]).astype("f4"))
        cli("run", name, "--set", "assess=false", "-o", seed)
        result = load_result(str(seed))
        found.append((torch.tensor(result.angles[np.argsort(order)]), np.linalg.norm(result.image) / scale))
    (first, size), *others = found
    for angles, other_size in others:
        sign, offset = align_angles(angles, first)
        assert wrap(sign * angles + offset - first).abs().rad2deg().quantile(0.9) < 0.5
        assert other_size == pytest.approx(size, rel=0.01)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("tooth.h5", ["181 projections of 2 × 640", "the dark and the flat", "a volume of 2 slices of 640"]),
        ("neutron.tif", ["459 projections of 1 × 503", "no flat", "columns 139, 314, 346"]),
        ("cell.tif", ["140 projections of 140 × 140", "Values: line integrals", "Vertical movement: undone"]),
    ],
)
def test_measured_scans_are_understood_alike_after_convert(name, expected, shared, cli):
    direct = cli("info", shared / "data/scans" / name)
    assert [words for words in expected if words not in direct] == []
    cli("convert", shared / "data/scans" / name, "-o", "copy.h5")
    assert cli("info", "copy.h5").partition("Axes")[2].splitlines()[1:] == direct.partition("Axes")[2].splitlines()[1:]
