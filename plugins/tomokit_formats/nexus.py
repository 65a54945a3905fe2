"""NXtomo, the NeXus format for tomography."""

from dataclasses import replace
from pathlib import Path

import h5py

from tomokit import InputError, Scan
from tomokit_formats.containers import role_of
from tomokit_formats.hdf5 import Hdf5, metres
from tomokit_formats.hdf5_frames import Hdf5Frames, open_file
from tomokit_formats.hdf5_text import text
from tomokit_formats.units import pixel_at_axis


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
        Hdf5Frames(path, data := f"{entry}/instrument/detector/data")  # Names the array or the link that is missing.
        # A detector's `flatfield` is its table of gains, and no picture of the open beam.
        members = {name: item for name, item in self.members(path, data).items() if role_of(name) != "flats"}
        scan = self.scan_of(path, members, data)
        source = metres(file[entry], "instrument/source/distance")
        pitch, detector = (metres(file[entry], f"instrument/detector/{name}") for name in ("x_pixel_size", "distance"))
        return replace(
            scan,
            axes="theta:y:x" if len(scan.frames.shape) == 3 else "theta:x",
            pixel_size=metres(file[entry], "sample/x_pixel_size") or pixel_at_axis(pitch, source, detector),
            source_distance=source,
            notes=(f"Entry: {entry} ({path.name}:/ENTRY).", *scan.notes[1:]),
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
