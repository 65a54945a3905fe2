"""What overrides each decision of the preparation."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from tomokit.interfaces import Options


def _as_word(value: Any) -> Any:
    words = {"true": "on", "yes": "on", "false": "off", "no": "off", "none": "off"}
    return words.get(str(value).lower(), value)


Switch = Annotated[Literal["auto", "on", "off"], BeforeValidator(_as_word)]


class PrepareOptions(Options):
    """The section [prepare]. With `auto`, the values decide."""

    sigma: float | None = Field(None, ge=0)
    """The noise's standard deviation in the line integrals. By default the file's, or else estimated."""

    size: int | None = Field(None, ge=8, le=16_384)
    """The width of the image to write. By default, the detector's."""

    working_size: int | None = Field(None, ge=8, le=1024)
    """The most pixels across at which the angles are found. By default up to 128, and 101 for wider objects."""

    rows: Annotated[str, BeforeValidator(str)] = ":"
    """The rows of a stack to use: A:B for A up to but not including B, counted from 0, or one number."""

    layers: int = Field(24, ge=1, le=64)
    """The most mixtures of a stack's rows from which the angles are found."""

    values: Literal["auto", "counts", "integrals"] = "auto"
    """Whether the input holds transmitted intensities, whose logarithm is needed, or line integrals."""

    dark: float | None = Field(None, allow_inf_nan=False)
    """The reading with no beam, such as -32768 for counts stored with a sign. By default the file's darks, or 0."""

    outliers: Switch = "auto"
    """Leave out projections that plainly show something else. Blank and NaN ones are always left out."""

    dead_pixels: Switch = "auto"
    """Replace faulty detector pixels by their neighbours."""

    wild_pixels: Switch = "auto"
    """Replace single readings that stand far out, as cosmic rays do, by their neighbours."""

    stripes: Switch = "auto"
    """Subtract the fine pattern that all projections share, which would make rings."""

    background: Literal["auto"] | float = "auto"
    """The line integrals' level where there is no object."""

    drift: Literal["auto", "off", "level", "gain"] = "auto"
    """Even out a level that is added to each projection, or a gain that multiplies it."""

    slant: Literal["auto"] | float = "auto"
    """The degrees by which a stack's axis is turned within the frames: anticlockwise, with row 0 on top."""

    vertical: Switch = "auto"
    """Undo a stack's movement along the rotation axis."""

    shifts: Literal["auto", "none", "axis", "each"] = "auto"
    """Whether the projections are off centre: not at all, all by one amount, or each by its own."""

    axis: float | None = None
    """Where the rotation axis lies, if known, in pixels to the right of the detector's centre."""
