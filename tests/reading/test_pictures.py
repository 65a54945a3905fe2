import numpy as np
import pytest
import tifffile
from PIL import Image
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

from tomokit import InputError
from tomokit.reading import read_picture

GREY = np.arange(120, dtype=np.uint8).reshape(10, 12)


def save_dicom(path):
    record = Dataset()
    record.file_meta = FileMetaDataset()
    record.SOPClassUID, record.Modality = uid.CTImageStorage, "CT"
    record.set_pixel_data(GREY.astype("u2") + 24, "MONOCHROME2", 16)
    record.RescaleSlope, record.RescaleIntercept = 1, -1024
    record.save_as(path, enforce_file_format=True)


WRITERS = {
    "grey.PNG": lambda path: Image.fromarray(GREY).save(path),
    "deep.png": lambda path: Image.fromarray(GREY.astype("u2")).save(path),
    "colour.png": lambda path: Image.fromarray(GREY).convert("RGBA").save(path),
    "palette.png": lambda path: Image.fromarray(GREY).convert("P").save(path),
    "float.tif": lambda path: tifffile.imwrite(path, GREY.astype("f4"), byteorder=">"),
    "lzw.tif": lambda path: Image.fromarray(GREY).save(path, compression="tiff_lzw"),
    "array.npy": lambda path: np.save(path, GREY),
    "IM0001": save_dicom,
}


@pytest.mark.parametrize("name", WRITERS)
def test_pictures_are_read_or_refused(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    np.testing.assert_allclose(read_picture(path), GREY, atol=1e-9)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=name):
        read_picture(path)
