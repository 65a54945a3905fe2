import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from skimage.transform import downscale_local_mean

import tomokit
from tomokit.storage import ome_zarr

zarr = pytest.importorskip("zarr")


@pytest.fixture
def run(home, blobs):
    scan = tomokit.Scan(frames=blobs.stack(3), angles=blobs.angles, axes="theta:y:x", pixel_size=2e-6)
    return lambda **options: tomokit.reconstruct(scan, "fbp", assess=False, output="out", force=True, options=options)


def test_a_run_writes_it_only_when_asked_and_leaves_no_stale_one(run):
    for size in 32, 20:
        result = run(ome_zarr=True, size=size)
        np.testing.assert_array_equal(zarr.open("out/volume.ome.zarr/0", mode="r")[:], result.volume[:])
    assert tomokit.read("out/volume.ome.zarr").pixel_size == pytest.approx(3.2e-6)
    run()
    assert not Path("out/volume.ome.zarr").exists()


def test_levels_are_means_and_are_written_slab_by_slab(run):
    volume, depths = np.random.default_rng(0).random((37, 140, 140), "f4"), []

    class Watched:
        shape = volume.shape

        def __getitem__(self, index):
            depths.append(len(volume[index]))
            return volume[index]

    ome_zarr.write_ome_zarr(Path("a.zarr"), replace(run(), volume=Watched(), slice_spacing=3e-6))
    assert max(depths) == ome_zarr.SLAB
    (image,) = json.loads(Path("a.zarr/.zattrs").read_bytes())["multiscales"]
    assert [(axis["name"], axis["unit"]) for axis in image["axes"]] == [(name, "micrometer") for name in "zyx"]
    for step, level in zip((1, 2, 4), image["datasets"], strict=True):
        wanted = downscale_local_mean(volume[: 37 // step * step], step)
        np.testing.assert_allclose(zarr.open(f"a.zarr/{level['path']}", mode="r")[:], wanted, rtol=1e-5)
        scale, translation = (entry[entry["type"]] for entry in level["coordinateTransformations"])
        np.testing.assert_allclose([scale, translation], np.outer([step, (step - 1) / 2], [3, 2, 2]))


def test_a_missing_library_is_named_before_any_work(run, monkeypatch):
    monkeypatch.setattr(ome_zarr, "find_spec", lambda name: None)
    with pytest.raises(tomokit.InputError, match=r"pip install '\.\[zarr\]'"):
        run(ome_zarr=True)
    assert not Path("out").exists()
