"""Images that a table lists in MRC stacks, and the microscope's settings for each, in RELION's terms."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import Frames, InputError, Scan
from tomokit_formats.files import Joined
from tomokit_formats.mrc import Mrc

ANGSTROM = 1e-10
NAME = re.compile(r"(?:(\d+)@)?(.+?)(?::mrcs?)?")
GROUP = "rlnOpticsGroup"

# What all particles of an optics group share: the least and the most that is believed, and its unit.
OPTICS = {
    "rlnVoltage": (10, 3000, "kilovolts"),
    "rlnSphericalAberration": (-1, 20, "millimetres"),
    "rlnAmplitudeContrast": (0, 1, "a share of 1"),
}
DEFOCUS, PHASE_PLATE_DEFOCUS = (3000, 200_000), 100
"""The ångströms within which the median defocus lies. With a phase plate, it may be lower."""

CORRECTED = ("rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied")


def listed_images(names: Iterable[Any], path: Path) -> tuple[Frames, list[float | None]]:
    """From names like 000001@stack.mrcs: the images, which stay on disk, and each stack's pixel size."""
    starts, stacks, pixels, picks, total = dict[str, tuple[int, int]](), list[Frames](), [], [], 0
    for row, name in enumerate(names, 1):
        if not (parts := NAME.fullmatch(str(name))):
            raise InputError(f"Row {row} of {path} names no image. It needs one like 000001@images.mrcs.")
        if parts[2] not in starts:
            scan = Mrc().read(_located(parts[2], path), None)
            stacks.append(scan.frames if len(scan.frames.shape) == 3 else scan.frames[:][None])
            pixels.append(scan.pixel_size)
            starts[parts[2]], total = (total, stacks[-1].shape[0]), total + stacks[-1].shape[0]
        (start, count), number = starts[parts[2]], int(parts[1] or 1)
        if not 1 <= number <= count or (parts[1] is None and count > 1):
            raise InputError(
                f"Row {row} of {path} asks for {name}, but that file holds the images 1 to {count}. "
                "Give the table together with the stacks that it was written for."
            )
        picks.append(start + number - 1)
    if len(shapes := {stack.shape[1:] for stack in stacks}) > 1:
        raise InputError(f"{path} lists images of the sizes {sorted(shapes)}. Select those of one box size.")
    return Joined(stacks, np.array(picks)), pixels


def particle_scan(frames: Frames, particles: Any, optics: Any, pixel: float | None, path: Path) -> Scan:
    """The tables are those of pandas. Without `optics`, as in RELION 3.0, the particles hold its columns."""
    if optics is None or GROUP not in optics:
        optics, particles = _grouped(particles, path)
    elif GROUP not in particles and len(optics) == 1:
        particles = particles.assign(**{GROUP: optics[GROUP].iloc[0]})
    rows = {group: row for row, group in enumerate(optics[GROUP])}
    if unknown := {*particles.get(GROUP, ["none"])} - {*rows}:
        raise InputError(f"{path} has particles of the optics group {unknown.pop()}, which data_optics lacks. Add it.")
    shared = optics.iloc[[rows[group] for group in particles[GROUP]]]

    def column(label: str, default: Any = None) -> NDArray[np.float64]:
        values = numbers(particles if label in particles else shared, label, path)
        if default is not None and label not in particles and label not in shared:
            return np.broadcast_to(default, values.shape)
        if not np.isfinite(values).all():
            row = np.isfinite(values).argmin() + 1
            raise InputError(f"{path} gives no _{label} for particle {row}. Add it, or estimate the CTF again.")
        return values

    for label in CORRECTED:
        if column(label, 0).any():
            raise InputError(f"{path} has _{label} set. Extract the particles again without correcting their CTF.")
    for label, (least, most, unit) in OPTICS.items():
        if len(wrong := [value for value in np.unique(column(label)) if not least <= value <= most]):
            raise InputError(f"{path} has a _{label} of {wrong[0]:g}. Give it in {unit}, from {least} to {most}.")
    first, shift = column("rlnDefocusU"), np.radians(column("rlnPhaseShift", 0))
    second, azimuth = column("rlnDefocusV", first), np.radians(column("rlnDefocusAngle", 0))
    for defocus in np.median(first), np.median(second):
        if not (PHASE_PLATE_DEFOCUS if shift.any() else DEFOCUS[0]) <= defocus <= DEFOCUS[1]:
            raise InputError(
                f"{path} has a typical defocus of {defocus:g}, which cannot be ångströms of underfocus. "
                "Convert it: 1.5 µm, or 1,500 nm, is 15000."
            )
    kilovolts, aberration, contrast = map(column, OPTICS)
    ctf = np.column_stack(
        [first * ANGSTROM, second * ANGSTROM, azimuth, 1e3 * kilovolts, aberration / 1e3, contrast, shift]
    )
    optics = optics.assign(rlnImageSize=frames.shape[2], rlnImageDimensionality=2)
    note = (
        f"Particles: each has its CTF, at a defocus from {first.min() / 1e4:.2f} to {first.max() / 1e4:.2f} µm. "
        "Any poses that the file holds are ignored."
    )
    tables = _as_text(optics), _as_text(particles)
    return Scan(frames=frames, axes="theta:y:x", pixel_size=pixel, ctf=ctf, tables=tables, notes=(note,))


def numbers(table: Any, column: str, path: Path) -> NDArray[np.float64]:
    """NaN where the table has no such column."""
    try:
        return np.asarray(table[column], float) if column in table else np.full(len(table), np.nan)
    except ValueError as error:
        raise InputError(f"The column _{column} of {path} must hold numbers like 1.25: {error}. Correct it.") from None


def one_pixel_size(sources: list[tuple[str, NDArray[np.float64]]], path: Path) -> tuple[float | None, tuple[str, ...]]:
    """In metres, from the first of the `sources` that has one, and a note that says which."""
    for source, sizes in sources:
        if len(sizes := sizes[np.isfinite(sizes) & (sizes > 0)]):
            if sizes.max() > 1.01 * sizes.min():
                raise InputError(
                    f"{path} has pixel sizes from {sizes.min() / ANGSTROM:g} to {sizes.max() / ANGSTROM:g} Å "
                    f"in {source}. Select images of one pixel size."
                )
            return float(sizes[0]), (f"Pixel size: {sizes[0] / ANGSTROM:g} Å, from {source}.",)
    return None, ()


def _located(name: str, table: Path) -> Path:
    """Names start from the project's folder, which is above the table. In a copied job the stack lies beside it."""
    stack, folders = Path(name.replace("\\", "/")), table.absolute().parents
    for place in (*(folder / stack for folder in folders), stack, folders[0] / stack.name):
        if place.is_file():
            return place
    raise InputError(
        f"{table} lists images in {name}, which is not in its folder, in any folder above it or in the current one. "
        f"Run from the project folder, or copy the stack beside {table.name}."
    )


def _grouped(particles: Any, path: Path) -> tuple[Any, Any]:
    """Into a table of optics groups, and the rest."""
    if missing := [label for label in OPTICS if label not in particles]:
        raise InputError(f"{path} has a defocus for each particle, but no _{missing[0]}. Add that column.")
    groups = particles.groupby(list(OPTICS), sort=False, dropna=False).ngroup() + 1
    optics = particles[list(OPTICS)].assign(**{GROUP: groups}).drop_duplicates(GROUP)
    optics = optics.assign(rlnOpticsGroupName=[f"opticsGroup{group}" for group in optics[GROUP]])
    moved = [*OPTICS, "rlnDetectorPixelSize", "rlnMagnification"]
    return optics, particles.drop(columns=moved, errors="ignore").assign(**{GROUP: groups})


def _as_text(table: Any) -> NDArray[Any]:
    columns = [np.array([str(value).encode() for value in table[label]]) for label in table]
    return np.asarray(
        np.rec.fromarrays(columns, [(label, each.dtype) for label, each in zip(table, columns, strict=True)])
    )
