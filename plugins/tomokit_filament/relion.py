"""A result as RELION takes it: a helical map, and the Euler angles at which that projects onto each class."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomokit import Result
from tomokit_filament.options import ANGSTROM


def map_name(polymorph: int) -> str:
    return f"map_{polymorph + 1}.mrc" if polymorph else "map.mrc"


def write_maps(folder: Path, result: Result) -> None:
    """A cube for each polymorph, with the axis along z through the voxel n // 2, which is RELION's centre."""
    import mrcfile

    pixel, images = result.pixel_size / ANGSTROM, result.image[None] if result.images is None else result.images
    rise = float(result.details["rise"]) / ANGSTROM
    for index, (image, twist) in enumerate(zip(images, result.details["twists"], strict=True)):
        with mrcfile.new(folder / map_name(index), _helix(image, twist * pixel / rise)) as file:
            file.voxel_size = pixel
            label = f"Twist {np.degrees(twist):.4f} deg, rise {rise:g} A. The hand is a choice."
            file.header.label[0] = label.ljust(80)


def write_poses(path: Path, result: Result) -> None:
    """One row for each class that was used. `relion_project --ang` turns the map and this file into reprojections."""
    import pandas
    import starfile

    used, pixel, box = np.isfinite(result.angles), result.pixel_size / ANGSTROM, len(result.image)
    polymorphs = np.zeros(used.sum(), int) if result.classes is None else result.classes[used]
    twists = result.details["twists"][polymorphs]
    rolls, shifts = result.details["rolls"][used], np.asarray(result.shifts)[used]
    # At a tilt of 90°, z runs towards lower x. So the angle rises along x for a left hand, unless ψ turns it round.
    turned = 180 * ((result.details["polarities"][used] > 0) == (twists > 0))
    axis = 1j * shifts * np.exp(1j * rolls) + (1 + 1j) * ((box - 1) / 2 - box // 2)
    particles = {
        "rlnClassNumber": np.flatnonzero(used) + 1,
        "rlnAngleRot": (turned - np.degrees(result.angles[used]) + 90) % 360 - 180,
        "rlnAngleTilt": 90.0,
        "rlnAnglePsi": (turned - np.degrees(rolls) + 180) % 360 - 180,
        "rlnOriginXAngst": -axis.real * pixel,
        "rlnOriginYAngst": -axis.imag * pixel,
        "rlnReferenceImage": [map_name(index) for index in polymorphs],
        "rlnHelicalTwist": np.degrees(twists),
        "rlnHelicalRise": float(result.details["rise"]) / ANGSTROM,
        "rlnOpticsGroup": 1,
    }
    # The last three are placeholders. Only a CTF would use them.
    optics = {
        "rlnOpticsGroup": [1],
        "rlnOpticsGroupName": "opticsGroup1",
        "rlnImagePixelSize": pixel,
        "rlnImageSize": box,
        "rlnImageDimensionality": 2,
        "rlnVoltage": 300.0,
        "rlnSphericalAberration": 2.7,
        "rlnAmplitudeContrast": 0.1,
    }
    starfile.write({"optics": pandas.DataFrame(optics), "particles": pandas.DataFrame(particles)}, path)


def _helix(image: NDArray[np.float32], rate: float) -> NDArray[np.float32]:
    """(n, n, n): the image, turned from x towards y by `rate` radians for each section."""
    size = len(image)
    places, spline = np.arange(size) - size // 2, ndimage.spline_filter(image)
    volume = np.empty((size,) * 3, np.float32)
    for section, height in zip(volume, places, strict=True):
        source = (places + 1j * places[:, None]) * np.exp(-1j * rate * height) + (1 + 1j) * (size - 1) / 2
        ndimage.map_coordinates(spline, [source.imag, source.real], section, prefilter=False)
    return volume
