import numpy as np
import pytest
import torch

from tomokit import InputError, Scan, reconstruct

QUICK = {"solver": "fbp", "assess": False}


@pytest.mark.parametrize("kind", ["sinogram", "stack", "scan"])
def test_flats_and_darks_beside_an_array_turn_counts_into_line_integrals(blobs, kind, seed):
    integrals = (blobs.sinogram() if kind == "sinogram" else blobs.stack(3)) / 10
    flat, dark = (np.random.default_rng(seed).uniform(low, 2 * low, integrals.shape[1:]) for low in (1000, 200))
    counts = dark + (flat - dark) * np.exp(-integrals)
    source = Scan(frames=counts) if kind == "scan" else counts
    result = reconstruct(source, flats=np.stack([flat] * 4), darks=torch.tensor(dark), angles=blobs.angles, **QUICK)
    assert blobs.error(result.image, 0.1 if kind == "sinogram" else 0.4 / 3) < 0.03


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"flats": np.ones((2, 31))}, r"flats of shape \(2, 31\), but frames of 1 × 32"),
        ({"darks": np.ones((2, 3, 32))}, r"darks of shape \(2, 3, 32\)"),
        ({"flats": 1000}, "one or more frames"),
        ({"flats": np.empty((0, 32))}, "one or more frames"),
        ({"darks": "darks.tif"}, "one or more frames"),
    ],
)
def test_flats_and_darks_that_do_not_fit_are_refused(blobs, fields, message):
    with pytest.raises(InputError, match=message):
        reconstruct(blobs.sinogram(), angles=blobs.angles, **fields, **QUICK)


def test_flats_beside_a_path_are_refused():
    with pytest.raises(InputError, match="goes with an array"):
        reconstruct("scan.h5", flats=np.ones(32))
