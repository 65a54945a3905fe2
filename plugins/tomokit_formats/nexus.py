"""NXtomo, the NeXus format for tomography."""

import math
from pathlib import Path

import h5py
import numpy as np

from tomokit import InputError, Scan
from tomokit_formats.files import Joined, check_fits
from tomokit_formats.hdf5 import Hdf5, metres
from tomokit_formats.hdf5_frames import Hdf5Frames, open_file
from tomokit_formats.hdf5_text import text
from tomokit_formats.units import pixel_at_axis, recorded_angles

PROJECTION, FLAT, DARK = range(3)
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
        members = self.members(path, f"{entry}/instrument/detector/data")
        stored = Hdf5Frames(path, f"{entry}/instrument/detector/data")
        check_fits(path, 32 * stored.shape[0])
        keys, control = (
            np.ravel(members[name].whole(path)) if name in members else np.zeros(stored.shape[0])
            for name in (f"{entry}/instrument/detector/image_key{suffix}" for suffix in ("", "_control"))
        )
        if not len(keys) == len(control) == stored.shape[0] or PROJECTION not in keys:
            raise InputError(
                f"{path} has {stored.shape[0]} frames and {len(keys)} image keys, {np.sum(keys == PROJECTION)} of them "
                "for projections. The scan may have been cut off; export it again."
            )
        picks = [np.flatnonzero((keys == key) & (control != ALIGNMENT)) for key in (PROJECTION, FLAT, DARK)]
        frames, flats, darks = (Joined([stored], chosen) for chosen in picks)
        check_fits(path, 4 * (math.prod(flats.shape) + math.prod(darks.shape)))
        skipped = len(keys) - sum(map(len, picks))
        notes = [f"Entry: {entry}, without its {skipped} invalid or alignment frames ({path.name}:/ENTRY)."]

        angles = None
        if (name := f"{entry}/sample/rotation_angle") in file and (found := self.array(path, name)):
            angles, note = recorded_angles(name, np.ravel(found[0]), found[1], self.options)
            notes.append(note)
        source = metres(file[entry], "instrument/source/distance")
        pitch, detector = (metres(file[entry], f"instrument/detector/{name}") for name in ("x_pixel_size", "distance"))
        return Scan(
            frames=frames,
            axes="theta:y:x" if len(frames.shape) == 3 else "theta:x",
            flats=flats[:],
            darks=darks[:],
            angles=angles[picks[0]] if angles is not None and len(angles) == len(keys) else angles,
            pixel_size=metres(file[entry], "sample/x_pixel_size") or pixel_at_axis(pitch, source, detector),
            source_distance=source,
            notes=tuple(notes),
        )


def _entries(file: h5py.File) -> list[str]:
    """The entries and subentries whose definition is NXtomo."""

    def children(name: str) -> list[str]:
        return [f"{name}/{key}" for key in file[name or "/"] if isinstance(file.get(f"{name}/{key}"), h5py.Group)]

    def is_tomo(name: str) -> bool:
        return (text(file[name].get("definition")) or text(file[name], "definition")).lower() == "nxtomo"

    found = [name for top in children("") for name in ([top] if is_tomo(top) else filter(is_tomo, children(top)))]
    # A default entry is often a second link to the same group.
    return list({file[name].id: name for name in reversed(found)}.values())[::-1]
