"""cryoSPARC's tables of particles, which are NumPy's structured arrays."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Reader, Scan
from tomokit_formats.files import head, refuse_member
from tomokit_formats.particles import ANGSTROM, listed_images, one_pixel_size, particle_scan

LABELS = {
    "ctf/df1_A": "rlnDefocusU",
    "ctf/df2_A": "rlnDefocusV",
    "ctf/df_angle_rad": "rlnDefocusAngle",
    "ctf/phase_shift_rad": "rlnPhaseShift",
    "ctf/accel_kv": "rlnVoltage",
    "ctf/cs_mm": "rlnSphericalAberration",
    "ctf/amp_contrast": "rlnAmplitudeContrast",
}
NEEDED = ("blob/path", "blob/idx", "blob/psize_A", *LABELS)


class CryoSparc(Reader):
    """A .cs file of particles, with their stacks' paths and their CTFs, as cryoSPARC exports it."""

    name = "cryosparc"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_file() and path.suffix.lower() == ".cs"

    def read(self, path: Path, member: str | None) -> Scan:
        import pandas

        refuse_member(path, member)
        table = _table(path)
        # An exported path begins with a mark that says it starts from the project's folder.
        stacks = [name.lstrip(">") for name in np.char.decode(table["blob/path"].astype(bytes), "utf-8", "replace")]
        names = [f"{int(index) + 1:06}@{stack}" for index, stack in zip(table["blob/idx"], stacks, strict=True)]
        columns = {
            label: np.degrees(table[key]) if key.endswith("_rad") else table[key] for key, label in LABELS.items()
        }
        particles = pandas.DataFrame(
            {"rlnImageName": names} | {key: each.astype(float).round(5) for key, each in columns.items()}
        )
        pixel, notes = one_pixel_size([("blob/psize_A", table["blob/psize_A"].astype(float) * ANGSTROM)], path)
        scan = particle_scan(listed_images(names, path)[0], particles, None, pixel, path)
        return replace(scan, notes=(*notes, *scan.notes))


def _table(path: Path) -> NDArray[Any]:
    if head(path, 6) != b"\x93NUMPY":
        raise InputError(f"{path} is no table in NumPy's format. Export the particles from cryoSPARC, uncompressed.")
    table = np.load(path, allow_pickle=False)
    if missing := [key for key in NEEDED if key not in (table.dtype.names or ())]:
        raise InputError(
            f"{path} has no field {missing[0]}. A job keeps some fields in a passthrough file, "
            "so export its particles, which joins them."
        )
    if table.ndim != 1 or not len(table):
        raise InputError(f"{path} lists no particles. Export a selection that holds some.")
    return table
