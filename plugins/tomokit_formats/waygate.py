"""The phoenix scanners of Waygate, formerly GE."""

from pathlib import Path

import numpy as np

from tomokit import InputError, Scan
from tomokit_formats.scanners import Scanner, first_of, listed_angles, numbered, or_unknown, sections, with_geometry
from tomokit_formats.tiff import read_frames


class Waygate(Scanner):
    """A GE or Waygate phoenix scan: its .pca file, or its folder."""

    name = "waygate"

    @classmethod
    def holds_settings(cls, path: Path) -> bool:
        return path.suffix.lower() == ".pca" and path.is_file()

    def scan(self, path: Path) -> Scan:
        geometry, turn = sections(path, "Geometry", "CT")
        image, detector = sections(path, "Image", "Detector", required=False)
        count = int(turn.required("NumberImages"))
        projections, skipped = first_of(path, numbered(path, path.parent, [path.stem], count), count)
        source, far = geometry.required("FOD"), geometry.required("FDD")
        if not 0 < source <= far:
            raise InputError(f"{path} puts the object outside the beam. Check FOD and FDD.")
        degrees, notes = listed_angles([path.with_suffix(".pcp"), path.with_suffix(".PCP")], count)
        if degrees is None:
            degrees = turn.required("RotationSector") * np.arange(count) / count
        notes += [
            f"Recorded axis: {key} = {angle:g} is ignored, as its sign is not documented."
            for key in ("DetectorRot", "Tilt")
            if (angle := geometry.number(key))
        ]
        scan, size = read_frames(projections, {}), image.size("DimY", "DimX")
        rows, columns = size or scan.frames.shape[-2:]
        across = or_unknown(geometry.number("cx")) + (geometry.number("CalibValue") or 0) - (columns - 1) / 2
        # The voxel allows for any binning, which the detector's pitch need not.
        pitch = None if geometry.number("VoxelSizeX") else detector.number("PixelsizeX")
        return with_geometry(
            scan,
            path,
            degrees=degrees,
            size=size,
            pixel=pitch * source / far if pitch else geometry.required("VoxelSizeX"),
            source=source,
            shifts=(across, or_unknown(geometry.number("cy")) - (rows - 1) / 2),
            white=image.number("FreeRay"),
            notes=(*skipped, *notes),
        )
