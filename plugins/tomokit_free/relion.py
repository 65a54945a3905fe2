"""A result as RELION takes it. Its axes run towards higher columns, rows and slices, from the sample n // 2."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from tomokit import Result, Scan
from tomokit_free.options import ANGSTROM


def tables(
    scan: Scan, rotations: NDArray[Any], shifts: NDArray[Any], weights: NDArray[Any], second_half: NDArray[Any]
) -> dict[str, NDArray[Any]]:
    """The scan's own, with the poses in the place of any earlier ones. `shifts` are in pixels."""
    optics, particles = scan.tables
    pixel = (scan.pixel_size or ANGSTROM) / ANGSTROM
    origins = -np.nan_to_num(shifts) * pixel
    added = {
        **dict(zip(("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), euler_angles(rotations).T, strict=True)),
        "rlnOriginXAngst": origins[:, 0],
        "rlnOriginYAngst": origins[:, 1],
        "rlnParticleFigureOfMerit": weights,
    }
    columns = {name: np.char.mod("%.4f", values) for name, values in added.items()}
    columns["rlnRandomSubset"] = np.where(np.isin(np.arange(len(weights)), second_half), "2", "1")
    pixels = {"rlnImagePixelSize": np.full(len(optics), f"{pixel:.6f}")}
    return {"optics": _with(optics, pixels), "particles": _with(particles, columns, ("rlnOriginX", "rlnOriginY"))}


def euler_angles(rotations: NDArray[Any]) -> NDArray[np.float64]:
    """(L, 3) degrees: rot, tilt and psi. RELION's matrix has the rows right, down and beam. NaN gives zeros."""
    matrices = rotations[:, [0, 2, 1]] * [[1], [-1], [1]] * [1, -1, -1]
    matrices[np.isnan(matrices).any((1, 2))] = np.eye(3)
    with warnings.catch_warnings(action="ignore"):  # Along the axis only the sum of two angles counts, which is kept.
        return Rotation.from_matrix(matrices).inv().as_euler("ZYZ", degrees=True)


def write_particles(path: Path, result: Result) -> None:
    with path.open("wb") as file:
        for name in ("optics", "particles"):
            table = result.details[name]
            labels = "".join(f"_{label} #{number}\n" for number, label in enumerate(table.dtype.names or (), 1))
            file.write(f"\n# version 30001\n\ndata_{name}\n\nloop_\n{labels}".encode())
            file.writelines(b" ".join(map(_quoted, row.tolist())) + b"\n" for row in table)


def write_half_maps(folder: Path, result: Result) -> None:
    import mrcfile

    for number, volume in enumerate(result.details["half_maps"], 1):
        size = result.pixel_size / (ANGSTROM if result.pixel_unit == "m" else 1)
        mrcfile.write(folder / f"half_map_{number}.mrc", volume, voxel_size=size)


def _with(table: NDArray[Any], columns: dict[str, NDArray[Any]], without: tuple[str, ...] = ()) -> NDArray[Any]:
    every = {name: table[name] for name in table.dtype.names or () if name not in without}
    every |= {name: values.astype(bytes) for name, values in columns.items()}
    return np.asarray(np.rec.fromarrays(list(every.values()), [(name, each.dtype) for name, each in every.items()]))


def _quoted(word: bytes) -> bytes:
    return word if word.split() == [word] else b'"' + word + b'"'
