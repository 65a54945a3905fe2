"""What a user can say about an object that turns freely."""

from pydantic import Field

from tomokit import Options

ANGSTROM = 1e-10


class FreeOptions(Options):
    diameter: float | None = Field(None, gt=0.1, le=1)
    """The width of a ball that holds the object, as a share of the frames' longer side. By default it is found."""

    pixel_size: float | None = Field(None, gt=0)
    """The frames' ångströms per pixel. By default, what the input records."""

    most_voxels: int = Field(128, ge=16, le=512, multiple_of=2)
    """The most voxels across the volume. Wider frames give larger voxels. Time and memory grow with its cube."""

    effort: float = Field(1.0, gt=0, le=100)
    """Scales the length of each start, and the most starts that are made. Raise it when they disagree."""
