import csv

import mrcfile
import numpy as np
import pytest
import tifffile

from tomokit import Scan, reconstruct


def test_other_programs_read_the_volume_and_its_pixel_size(home, blobs):
    scan = Scan(frames=blobs.stack(3), angles=blobs.angles, pixel_size=2e-6)
    result = reconstruct(scan, "fbp", size=16, output="out")
    for name, values in (("image", result.image), ("volume", result.volume[:])):
        with tifffile.TiffFile(f"out/{name}.tif") as file:
            assert file.asarray().dtype == np.float32
            np.testing.assert_array_equal(file.asarray(), values)
            assert file.imagej_metadata["unit"] == "um"
            assert file.pages[0].resolution == pytest.approx((0.25, 0.25))
        assert mrcfile.validate(f"out/{name}.mrc")
        np.testing.assert_array_equal(mrcfile.read(f"out/{name}.mrc"), values)
    with tifffile.TiffFile("out/volume.tif") as file:
        assert file.imagej_metadata["spacing"] == pytest.approx(2)
    with mrcfile.open("out/volume.mrc") as file:
        assert file.voxel_size.tolist() == pytest.approx((4e4, 4e4, 2e4))
    with (home / "out/angles.csv").open() as file:
        degrees = [float(row["angle_degrees"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(degrees, np.degrees(blobs.angles), atol=1e-3)
