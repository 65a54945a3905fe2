"""What settles a file that can be read in more than one way."""

from typing import Literal

from tomokit.interfaces import Options

AngleUnit = Literal["auto", "degrees", "radians"]
DecimalMark = Literal["auto", "point", "comma"]


class ReadOptions(Options):
    """The section [read]. A reader is given those of these options that it declares too."""

    format: str = "auto"
    """The reader's name. By default, the one that recognises the file."""

    axes: Literal[
        "auto", "theta:x", "x:theta", "theta:y:x", "theta:x:y", "y:theta:x", "y:x:theta", "x:theta:y", "x:y:theta"
    ] = "auto"
    """The order of the array's axes: theta counts projections, y runs along the rotation axis and x across it."""

    angle_unit: AngleUnit = "auto"
    """The unit of angles in files. By default, what the file says, or else what their range shows."""

    decimal: DecimalMark = "auto"
    """The decimal mark in text files."""
