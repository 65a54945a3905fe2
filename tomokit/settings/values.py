"""The settings of one run."""

from dataclasses import dataclass
from typing import Annotated, Any, Generic, Literal, TypeVar

import numpy as np
import tomli_w
import torch
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat

from tomokit.interfaces import (
    AngleModel,
    Beam,
    NoiseModel,
    Options,
    Part,
    Prior,
    Projector,
    Representation,
    Scan,
    Solver,
    Task,
    VolumeProjector,
    Workflow,
)
from tomokit.preparation import PrepareOptions
from tomokit.reading import ReadOptions
from tomokit.reading.config import stored_path
from tomokit.registry import Registry
from tomokit.settings.device import choose_device
from tomokit.storage.earlier import Earlier
from tomokit.storage.hdf5 import FORMAT_VERSION

P = TypeVar("P", bound=Part)


class RunOptions(Options):
    """The section [run]."""

    input: str | None = None
    """The scan's path."""

    solver: str = "march"
    """The method."""

    representation: str | None = None
    """How the image is written as coefficients. By default, the solver's choice."""

    projector: str | None = None
    """By default, the best that serves the representation."""

    volume_projector: str = "gridding"
    """What projects a volume to whole frames."""

    angle_model: str = "learned"
    """The family of angle distributions."""

    beam: str = "auto"
    """The geometry of the rays. By default the file's, or else what the solver finds."""

    noise: str = "auto"
    """The noise model. By default, what the solver finds."""

    prior: str | None = None
    """A penalty or a denoiser for the refinement and the final image. By default each solver uses its own."""

    hardening: Literal["auto"] | NonNegativeFloat = "auto"
    """The k of the detector's response log(1 + k·t)/k to a line integral t. Zero is no beam hardening."""

    symmetry: Literal["auto"] | Annotated[int, Field(ge=1, le=24)] = "auto"
    """The object's order of rotational symmetry. By default, what the solver finds."""

    classes: Literal["auto"] | Annotated[int, Field(ge=1, le=8)] = "auto"
    """How many different objects the projections show. By default, what the solver finds."""

    workflow: str | None = None
    """What takes the place of preparation, solver and verdict. --filament chooses `filament`."""

    motion: Literal["auto", "axis", "free"] = "auto"
    """Whether the object turns about one axis, which may shake, or freely. By default, what the frames show."""

    finisher: str = "tv"
    """The known-angle solver that makes full-width images and volumes from the angles found."""

    angles: str | None = None
    """A file of angles: exact for a known-angle solver, a rough start for any other, and a prior for march."""

    recorded_angles: bool = True
    """Whether the angles that the input records may be used. --angles none turns this off."""

    angle_spread: NonNegativeFloat | None = None
    """The standard deviation, in degrees, of the errors of those rough angles. By default it is estimated."""

    init: str | None = None
    """An earlier result, a picture or, for free motion, a map to start from."""

    ordered: Literal["auto"] | bool = "auto"
    """Whether the projections are in time order, from a smooth rotation. By default, what the frames show."""

    restarts: int = Field(1, ge=1, le=1000)
    """Independent runs of the solver. The one that fits best is kept, and the others inform the verdict."""

    assess: bool = True
    """Whether to judge the result. Without it, the verdict is `doubtful` at best."""

    aligned: Literal["auto", "on", "off"] = "auto"
    """Whether to write a stack's frames as `aligned.mrc`. By default they are, up to 1 GB."""

    ome_zarr: bool = False
    """Whether to write the volume as `volume.ome.zarr` too, with levels of resolution. It needs the extra `zarr`."""

    seed: int = Field(0, ge=0, lt=2**63)
    """Decides all random draws. On a CPU, the same seed, machine and thread count give the same result."""

    device: str = "auto"
    """auto, cpu, cuda or cuda:N."""


CORE_SECTIONS: dict[str, type[Options]] = {"run": RunOptions, "read": ReadOptions, "prepare": PrepareOptions}
"""The sections of options that belong to no part."""


@dataclass(frozen=True)
class Choice(Generic[P]):
    """A part and its options, to be built once the size and the device are known."""

    part: type[P]
    options: Options

    def build(self, *arguments: Any, **keywords: Any) -> P:
        return self.part(*arguments, **keywords, **dict(self.options))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides a run besides the scan. `configure` makes it."""

    run: RunOptions
    read: ReadOptions
    prepare: PrepareOptions
    solver: Solver
    representation: Choice[Representation]
    projector: Choice[Projector]
    volume_projector: Choice[VolumeProjector]
    angle_model: Choice[AngleModel]

    finisher: Solver
    """The solver itself, if that works from known angles."""

    registry: Registry

    beam: Choice[Beam] | None = None
    noise: Choice[NoiseModel] | None = None
    """Each None for `auto`."""

    prior: Prior | None = None
    workflow: Workflow | None = None

    angles: NDArray[np.float64] | None = None
    """What `run.angles` holds, in radians."""

    earlier: Earlier | None = None
    """What `run.init` holds."""

    notes: tuple[str, ...] = ()
    """How the files that the settings name were understood, and which prior was given."""

    @property
    def device(self) -> torch.device:
        return choose_device(self.run.device)

    @property
    def symmetry(self) -> int | None:
        return None if self.run.symmetry == "auto" else self.run.symmetry

    @property
    def classes(self) -> int | None:
        return None if self.run.classes == "auto" else self.run.classes

    def task(self, scan: Scan) -> Task:
        """What the workflow is given."""
        start = None if self.earlier is None else self.earlier.volume
        return Task(
            scan=scan,
            registry=self.registry,
            generator=torch.Generator(self.device).manual_seed(self.run.seed),
            symmetry=self.symmetry,
            classes=self.classes,
            ordered=None if self.run.ordered == "auto" else self.run.ordered,
            start=None if start is None else np.asarray(start[:], np.float32),
        )

    def sections(self) -> dict[str, dict[str, Any]]:
        """Every option's value by section, as plain data. TOML has no null, so None is written "none"."""
        sections: dict[str, Options] = {
            "run": self.run,
            "read": self.read,
            "prepare": self.prepare,
            "solver": self.solver.options,
            "representation": self.representation.options,
            "projector": self.projector.options,
            "volume_projector": self.volume_projector.options,
            "angle_model": self.angle_model.options,
        }
        sections |= {name: choice.options for name, choice in (("beam", self.beam), ("noise", self.noise)) if choice}
        if self.prior is not None:
            sections["prior"] = self.prior.options
        if not self.solver.needs_angles:
            sections["finisher"] = self.finisher.options
        if self.workflow is not None:
            sections = {"run": self.run, "read": self.read, "workflow": self.workflow.options}
        return {
            name: {key: "none" if value is None else value for key, value in options.model_dump(mode="json").items()}
            for name, options in sections.items()
        }

    def to_toml(self) -> str:
        """The text of a config file that gives these settings again."""
        sections = self.sections()
        sections["run"] |= {key: stored_path(sections["run"][key]) for key in ("input", "angles", "init")}
        return tomli_w.dumps({"format_version": FORMAT_VERSION, **sections})
