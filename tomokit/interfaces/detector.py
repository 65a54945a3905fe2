"""What is known of the detector before anything is fitted, and how a problem's layers sample it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Detector:
    """What beams and noise models are built for."""

    width: int
    """The number of columns."""

    pixel_size: float | None = None
    """The length of a pixel as seen at the rotation axis, in metres, if the file records it."""

    source_distance: float | None = None
    """From the source to the rotation axis, in metres, if the file records it."""


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How a problem's layers relate to the detector's line integrals."""

    step: float = 1.0
    """Detector pixels for each column of the layers."""

    centre: float = 0.0
    """Where the layers' centre typically lies, in detector pixels from the detector's centre."""

    scale: float = 1.0
    """The layers are the line integrals times this."""

    rows: float = 1.0
    """How many rows, all alike, a layer is the mean of."""

    unseen: tuple[int, int] = (0, 0)
    """How many columns on the left and on the right lie beyond the detector. They hold a guess, and no data."""

    mixed: bool = False
    """Whether the layers mix unlike rows. Then nothing applies to them that depends on a pixel's value."""

    raw: bool = False
    """Whether these are the layers of a problem's `raw`."""

    @property
    def averaging(self) -> float:
        """By how much the binning of columns and rows lowers white noise."""
        return (self.step * self.rows) ** 0.5
