"""A scan of particles as RELION keeps them: a STAR file, and the MRC stack that it lists."""

from pathlib import Path

import numpy as np

from tomokit.interfaces import Scan
from tomokit.storage.atomic import atomic_write

ANGSTROM = 1e-10
OPTICS = ("OpticsGroup", "OpticsGroupName", "Voltage", "SphericalAberration", "AmplitudeContrast", "ImagePixelSize")
PARTICLES = ("ImageName", "DefocusU", "DefocusV", "DefocusAngle", "PhaseShift", "OpticsGroup")


def particle_files(dataset: Path) -> tuple[Path, Path]:
    return dataset.with_suffix(".star"), dataset.with_suffix(".mrcs")


def write_particles(dataset: Path, scan: Scan) -> None:
    """Beside the `dataset`, and under its name."""
    import mrcfile

    assert scan.ctf is not None and scan.pixel_size is not None
    (star, stack), pixel = particle_files(dataset), scan.pixel_size / ANGSTROM
    with atomic_write(stack) as temporary, mrcfile.new(temporary, scan.frames[:], overwrite=True) as file:
        file.set_image_stack()
        file.voxel_size = pixel
    groups, members = np.unique(scan.ctf[:, 3:6] * [1e-3, 1e3, 1], axis=0, return_inverse=True)
    lines = ["data_optics", "loop_", *(f"_rln{label}" for label in (*OPTICS, "ImageSize", "ImageDimensionality"))]
    for number, group in enumerate(groups, 1):
        values = " ".join(f"{value:g}" for value in (*group, pixel))
        lines.append(f"{number} opticsGroup{number} {values} {scan.frames.shape[2]} 2")
    lines += ["", "data_particles", "loop_", *(f"_rln{label}" for label in PARTICLES)]
    rows = np.column_stack([scan.ctf[:, :2] / ANGSTROM, np.degrees(scan.ctf[:, [2, 6]])])
    for number, (row, group) in enumerate(zip(rows, members.ravel(), strict=True), 1):
        name = f"{number:06}@{stack.name}"
        words = f'"{name}"' if " " in name else name, *(f"{value:.3f}" for value in row), str(group + 1)
        lines.append(" ".join(words))
    with atomic_write(star) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
