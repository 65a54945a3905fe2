"""NXtomo, the NeXus format for tomography."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

import tomokit
from tomokit import InputError, Scan
from tomokit_formats.files import check_fits
from tomokit_formats.hdf5 import Hdf5, Hdf5Frames, metres, open_file
from tomokit_formats.hdf5_text import text

PROJECTION, FLAT, DARK, INVALID = range(4)
ALIGNMENT = -1
"""In `image_key_control`: a frame taken to check the sample's place, which is no part of the scan."""


class NxTomo(Hdf5):
    """NeXus NXtomo: projections, flats and darks told apart by their image keys."""

    name = "nxtomo"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        if not super().recognises(path):
            return False
        with open_file(path) as file:
            return bool(_entries(file))

    def read(self, path: Path, member: str | None) -> Scan:
        with open_file(path) as file:
            entries = _entries(file)
            if member:
                wanted = "/" + member.strip("/").removesuffix("/instrument/detector/data").removesuffix("/data/data")
                if wanted not in entries:
                    return super().read(path, member)
                entries = [wanted]
            if len(entries) != 1:
                cure = f"Name one, as in {path}:{entries[0]}" if entries else "Leave out the option format."
                raise InputError(f"{path} holds {len(entries)} NXtomo entries ({', '.join(entries)}). {cure}")
            return self._scan(path, file, entries[0])

    def _scan(self, path: Path, file: h5py.File, entry: str) -> Scan:
        stored = Hdf5Frames.of(path, file, f"{entry}/instrument/detector/data")
        detector = file[f"{entry}/instrument/detector"]
        keys = np.array(detector["image_key"], int).ravel() if "image_key" in detector else np.zeros(stored.shape[0])
        if len(keys) != stored.shape[0] or PROJECTION not in keys:
            raise InputError(
                f"{path} has {stored.shape[0]} frames and {len(keys)} image keys, {np.sum(keys == PROJECTION)} of them "
                "for projections. The scan may have been cut off; export it again."
            )
        if "image_key_control" in detector:
            keys[np.ravel(detector["image_key_control"]) == ALIGNMENT] = INVALID
        frames, flats, darks = (_Picked(stored, np.flatnonzero(keys == key)) for key in (PROJECTION, FLAT, DARK))
        check_fits(path, 4 * int(np.prod(flats.shape) + np.prod(darks.shape)))

        angles = file.get(f"{entry}/sample/rotation_angle")
        if angles is not None:
            label = text(angles, "units") or "degrees"
            angles = tomokit.as_radians(np.ravel(angles), self.options.angle_unit, label)
            angles = angles[frames.picks] if len(angles) == len(keys) else angles
        skipped = len(keys) - sum(len(part.picks) for part in (frames, flats, darks))
        return Scan(
            frames=frames,
            flats=flats[:],
            darks=darks[:],
            angles=angles,
            pixel_size=metres(detector.get("x_pixel_size")),
            notes=(f"Entry: {entry}, without its {skipped} invalid or alignment frames ({path.name}:/ENTRY).",),
        )


@dataclass(frozen=True)
class _Picked:
    """Some of the frames, read in unbroken runs."""

    stored: Hdf5Frames
    picks: NDArray[np.intp]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.picks), *self.stored.shape[1:])

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return self.stored.chunks

    def __getitem__(self, index: Any) -> NDArray[Any]:
        first, *rest = index if isinstance(index, tuple) else (index,)
        picks = self.picks[first]
        runs = np.split(picks, np.flatnonzero(np.diff(picks) != 1) + 1)
        spans = [slice(run[0], run[-1] + 1) if len(run) else slice(0) for run in runs]
        return np.concatenate([self.stored[span, *rest] for span in spans])


def _entries(file: h5py.File) -> list[str]:
    """The entries and subentries whose definition is NXtomo."""

    def children(name: str) -> list[str]:
        return [f"{name}/{key}" for key in file[name or "/"] if isinstance(file.get(f"{name}/{key}"), h5py.Group)]

    def is_tomo(name: str) -> bool:
        return (text(file[name].get("definition")) or text(file[name], "definition")).lower() == "nxtomo"

    found = [name for top in children("") for name in ([top] if is_tomo(top) else filter(is_tomo, children(top)))]
    # A default entry is often a second link to the same group.
    return list({file[name].id: name for name in reversed(found)}.values())[::-1]
