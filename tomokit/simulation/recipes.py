"""Recipes: the settings of a simulation, kept in a TOML file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from tomokit.errors import InputError
from tomokit.interfaces import Options
from tomokit.simulation.distributions import Distribution
from tomokit.simulation.free import FreeMotion
from tomokit.simulation.phantoms import PHANTOMS
from tomokit.simulation.specimens import SOLIDS

STACK_KEYS = ("rows", "vertical_jitter", "slant_degrees", "wobble_degrees", "lean_degrees", "motion", "defocus")

STEEPEST_SLAB = 80
"""In degrees. Rays through a slab grow endless as it turns edge-on."""


class Recipe(Options):
    """How an object is scanned."""

    size: int = Field(101, ge=8, le=2048)
    """The width of the image in pixels, and of the detector unless that has its own."""

    count: int = Field(2000, ge=1)
    """The number of projections."""

    snr: float = Field(math.inf, gt=0, allow_inf_nan=True)
    """The variance of the clean projections over that of the noise; inf for none."""

    seed: int = Field(0, ge=0)
    """Decides the distribution, the angles, the noise and a random phantom."""

    distribution: Distribution = "smooth"
    """The kind of distribution that the angles are drawn from."""

    turn: Literal["half", "full"] = "half"
    """Whether the angles lie in [0, π) or in [0, 2π)."""

    jitter: float = Field(0.0, ge=0)
    """The largest random shift along the detector, in pixels."""

    outliers: float = Field(0.0, ge=0, lt=1)
    """The share of projections that are blank or show another object."""

    detector_width: int | None = Field(None, ge=8, le=4096)
    """In pixels of the image. Below `size`, the object may be wider than the detector."""

    axis_offset: float = 0.0
    """Where the axis falls on the detector, in pixels from its centre towards higher columns."""

    fan_degrees: float = Field(0.0, ge=0, lt=90)
    """Half the angle that the detector's width spans at the source; 0 for a parallel beam."""

    hardening: float = Field(0.0, ge=0, lt=1)
    """The share by which the beam's softest and hardest parts are absorbed more and less than its middle."""

    attenuation: float = Field(3.0, ge=0.001, le=20)
    """−log of the transmission along the darkest ray, before hardening. It matters to hardening and photons."""

    background_slope: float = Field(0.0, ge=-1, le=1)
    """How far the background rises from the first column to the last, as a share of the largest line integral."""

    noise_blur: float = Field(0.0, ge=0)
    """The standard deviation in pixels of the Gaussian blur that colours the noise; 0 for white noise."""

    photons: float | None = Field(None, ge=1, le=1e9)
    """The mean count of a pixel in the open beam. The scan then holds counts and flats."""

    logarithm: bool = False
    """Whether the scan holds −log(counts / photons) in place of counts and flats."""

    wild_pixels: float = Field(0.0, ge=0, lt=1)
    """The share of pixels that read far too high."""

    tilt_degrees: float | None = Field(None, gt=0, le=180)
    """The angles are then even steps from minus this to plus this, in order, and are not drawn from a distribution."""

    angle_error_degrees: float = Field(0.0, ge=0, le=180)
    """The standard deviation by which the true angles differ from those that the scan records."""

    rows: int | None = Field(None, ge=2, le=4096)
    """The height of a solid object's frames in pixels; by default `size`."""

    vertical_jitter: float = Field(0.0, ge=0)
    """The largest random shift of a frame along its columns, in pixels."""

    slant_degrees: float = Field(0.0, ge=-360, le=360)
    """How far the axis is turned anticlockwise within the frames."""

    wobble_degrees: float = Field(0.0, ge=0, le=90)
    """The standard deviation of each frame's own slant, and of its nod along the beam."""

    lean_degrees: float = Field(0.0, ge=-80, le=80)
    """How far the axis leans towards the source, as in laminography."""

    motion: FreeMotion | None = None
    """In place of one axis: `tumbling` along a smooth path, or `random` rotations as particles have."""

    defocus: float | None = Field(None, ge=0.5, le=10)
    """The mean micrometres of an electron microscope's underfocus. Each frame gets a contrast transfer of its own."""

    pixel_angstroms: float = Field(5.0, gt=0)
    """The size of a pixel, for that microscope."""

    magnification_spread: float = Field(0.0, ge=0, le=0.2)
    """The standard deviation of the logarithm of each frame's own magnification, such as 0.03 for 3%."""

    grain: float | None = Field(None, ge=0.5, le=256)
    """The median radius of a textured solid's grains and pores in pixels; by default size/100, but at least 1.5."""

    @property
    def grain_radius(self) -> float:
        return self.grain or max(1.5, self.size / 100)

    @property
    def height(self) -> int:
        return self.rows or self.size

    @property
    def width(self) -> int:
        return self.detector_width or self.size

    @property
    def source_distance(self) -> float:
        """From the axis, in pixels."""
        return self.width / 2 / math.tan(math.radians(self.fan_degrees)) if self.fan_degrees else math.inf

    def check(self, solid: str | None) -> None:
        """Refuse settings that are each valid but together describe no scan of this `solid`, or of a flat object."""
        if not solid and (keys := [key for key in STACK_KEYS if getattr(self, key)]):
            raise InputError(f'A flat object gives one row, so {keys[0]} cannot apply. Set object = "ellipsoids".')
        if (self.motion or self.defocus) and solid != "ellipsoids":
            raise InputError(
                'Only a body within the frame can turn freely or be a particle. Set object = "ellipsoids".'
            )
        axial = ("slant_degrees", "wobble_degrees", "lean_degrees", "tilt_degrees", "angle_error_degrees")
        if self.motion and (keys := [key for key in axial if getattr(self, key)]):
            raise InputError(f"With motion = {self.motion!r} there is no axis. Leave out {keys[0]}.")
        if self.defocus and (self.photons or self.hardening):
            raise InputError("A defocused particle is not counted in photons, nor hardened. Leave out one of these.")
        if self.grain and solid in (None, "ellipsoids"):
            raise InputError('This object has no grains. Leave out grain, or set object = "core", "foam" or "slab".')
        if solid == "slab" and not 0 < (self.tilt_degrees or 0) <= STEEPEST_SLAB:
            raise InputError(f"A slab cannot be seen edge-on. Set tilt_degrees, to at most {STEEPEST_SLAB}.")
        if self.vertical_jitter > (half := self.height / 2):
            raise InputError(f"That vertical_jitter moves the object off the detector. Keep it within {half:g} pixels.")
        width, distance = self.width, self.source_distance
        if self.jitter > width / 2:
            raise InputError(f"A jitter of {self.jitter:g} pixels moves the object off the detector. Lower --jitter.")
        if abs(self.axis_offset) > width / 2:
            raise InputError(
                f"An axis {self.axis_offset:g} pixels off centre misses a detector of width {width}. "
                f"Keep axis_offset within ±{width / 2:g}."
            )
        if distance <= self.size / 2:
            raise InputError(
                f"A fan of {self.fan_degrees:g}° puts the source {distance:.1f} pixels from the axis, inside an object "
                f"of radius {self.size / 2:g}. Keep fan_degrees below {math.degrees(math.atan(width / self.size)):.1f}."
            )
        if self.logarithm and not self.photons:
            raise InputError("There are no counts to take the logarithm of. Set photons as well.")
        if self.noise_blur and not self.photons and self.snr == math.inf:
            raise InputError("There is no noise for noise_blur to colour. Set snr or photons as well.")


def built_in_recipes() -> dict[str, Path]:
    """The recipes that come with tomokit, by name."""
    package = Path(__file__).parents[1]
    # A wheel has the folder inside the package; a checkout has it alongside.
    folder = package / "datasets" if (package / "datasets").is_dir() else package.parent / "datasets"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def resolve(source: str | Path | Mapping[str, Any]) -> tuple[str | Path, dict[str, Any]]:
    """The phantom's name or picture's path that `source` stands for, and its settings if it is a recipe."""
    if isinstance(source, Mapping):
        return _split(source, "The recipe", Path())
    recipes = built_in_recipes()
    path = recipes.get(source, Path(source)) if isinstance(source, str) else source
    if path.suffix.lower() != ".toml":
        return _object(source, Path()), {}

    from tomokit.reading import read_config

    return _split(read_config(path), f"The recipe {path}", path.parent)


def _split(recipe: Mapping[str, Any], title: str, folder: Path) -> tuple[str | Path, dict[str, Any]]:
    settings = dict(recipe)
    if not isinstance(subject := settings.pop("object", None), str | Path):
        raise InputError(f'{title} names no object. Add a line such as object = "demo" or "slice.png".')
    return _object(subject, folder), settings


def _object(name: str | Path, folder: Path) -> str | Path:
    phantoms = (*PHANTOMS, *SOLIDS)
    if name in phantoms:
        return name
    if not (folder / name).exists():
        raise InputError(
            f"{str(name)!r} is not a file, a phantom ({', '.join(phantoms)}) "
            f"or a recipe ({', '.join(built_in_recipes())})."
        )
    return folder / name
