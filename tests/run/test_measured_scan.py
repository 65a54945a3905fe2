"""A raw synchrotron scan, with no options, against another library's reconstruction from its recorded angles."""

import h5py
import numpy as np
from scipy import ndimage
from skimage.transform import iradon

import tomokit
from tomokit.metrics import align_image, angle_errors

AXIS = -24
"""Where the tooth's rotation axis lies, in pixels from the detector's centre."""


def test_the_tooth_is_recovered_at_full_width(shared):
    path = shared / "data/scans/tooth.h5"
    with h5py.File(path) as file:
        counts, flats, darks = (file[f"exchange/{name}"][:, 1] for name in ("data", "data_white", "data_dark"))
        degrees = file["exchange/theta"][:]
    sinogram = -np.log((counts - darks.mean(0)) / (flats.mean(0) - darks.mean(0)))
    reference = iradon(ndimage.shift(sinogram, (0, -AXIS), mode="nearest").T, degrees, filter_name="hann")

    result = tomokit.reconstruct(path, rows=1)
    assert np.median(angle_errors(result.angles, np.radians(degrees))) < 0.6
    assert abs(np.nanmedian(result.shifts) - AXIS) < 1
    assert np.corrcoef(align_image(result.image, reference).ravel(), reference.ravel())[0, 1] > 0.98
