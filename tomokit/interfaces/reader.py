"""From a file to a scan."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from numpy.typing import NDArray

from tomokit.interfaces.part import Part
from tomokit.interfaces.reprs import brief_repr


class Frames(Protocol):
    """An array that may still be on disk, such as a NumPy array or an HDF5 dataset."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> NDArray[Any]: ...


@dataclass(frozen=True, kw_only=True)
class Scan:
    """A measurement as it was stored, with nothing corrected."""

    frames: Frames
    """(projections, rows, columns): counts or line integrals. Rows lie along the rotation axis.

    A reader may return a sinogram (projections, columns) as it is stored; `tomokit.read` adds the axis."""

    axes: str | None = None
    """The order in which `frames` is stored, such as `y:theta:x`, if the file declares it. Otherwise it is guessed.

    `theta` alone declares only that the first axis counts the projections."""

    flats: NDArray[Any] | None = None
    """(any, rows, columns): the open beam."""

    darks: NDArray[Any] | None = None
    """(any, rows, columns): no beam."""

    angles: NDArray[Any] | None = None
    """(projections,) radians, if the file records them."""

    simulated: bool = False
    """Whether `angles` are a simulation's truth, which is kept from a solver that finds angles."""

    sigma: float | None = None
    """The noise's standard deviation, if the file records it."""

    pixel_size: float | None = None
    """A detector pixel as seen at the rotation axis, in metres, if the file records it.

    With a source nearby, that is the detector's pitch divided by the magnification."""

    source_distance: float | None = None
    """Metres from the source to the rotation axis, if the file records it."""

    axis_slant: float | None = None
    """Radians in (−π, π] by which the rotation axis is turned within the frames, if the file records it.

    It counts as `Poses.slants` does: anticlockwise, with row 0 on top. Half a turn more is the mirror image."""

    axis_nod: float | None = None
    """Radians by which the axis leans along the beam, as `Poses.nods` counts them, if the file records it."""

    shifts: NDArray[Any] | None = None
    """(projections, 2): `Poses.across` and `Poses.down` of each frame in pixels, with NaN for what is not recorded.

    They lead from the frame's centre to the point of the axis that is level with the source. A reader may return
    one pair for all frames."""

    ctf: NDArray[Any] | None = None
    """(projections, 7): an electron microscope's contrast transfer function for each frame.

    The columns are the two defoci in metres, positive for underfocus, the radians from higher columns towards higher
    rows at which the first applies, the volts, the spherical aberration in metres, the share of amplitude contrast,
    and the phase shift in radians."""

    tables: tuple[NDArray[Any], ...] = ()
    """For particles: RELION's tables `optics` and `particles`, as structured arrays of text, to be written again."""

    notes: tuple[str, ...] = ()
    """How the file was understood, in plain words."""

    __repr__ = brief_repr


class Reader(Part):
    """Reads one file format. It opens files read-only and executes nothing in them."""

    @classmethod
    @abstractmethod
    def recognises(cls, path: Path) -> bool:
        """Whether `path` is in this format, from its name and first bytes."""

    @abstractmethod
    def read(self, path: Path, member: str | None) -> Scan:
        """Open `path`. `member` names one array in a container, as in `file.h5:/member`."""

    def array(self, path: Path, member: str | None) -> tuple[NDArray[Any], str] | None:
        """For `--angles` and `--pmf`: a small array, and words about its unit. None if the file has no such array.

        With no `member`, it is the file's only list of numbers. Failing that, `--angles` takes the scan's own.
        """
        return None
