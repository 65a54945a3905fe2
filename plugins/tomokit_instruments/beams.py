"""The beams `parallel`, `fan` and `cone`."""

import math
from typing import Any

import torch
from pydantic import Field
from torch import Tensor

from tomokit import Beam, Detector, InputError, Options

MILLIMETRE = 1e-3
WIDEST_DEGREES = 45  # From here on the source lies within the disk that the image covers.


class Parallel(Beam):
    """Parallel rays, as from a synchrotron or in an electron microscope."""

    name = "parallel"

    def rays(self, positions: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(positions), positions


class FanOptions(Options):
    source_to_axis: float | None = Field(None, gt=0)
    """From the source to the rotation axis, in millimetres."""

    source_to_detector: float | None = Field(None, gt=0)
    """From the source to the detector, in millimetres."""

    pixel_pitch: float | None = Field(None, gt=0)
    """From one column of the input to the next, on the detector itself, in millimetres."""

    fan_degrees: float | None = Field(None, ge=0)
    """In place of the distances: half the angle that the detector's width spans at the source."""


class Fan(Beam):
    """Rays from a point source to a flat detector, as in a laboratory scanner.

    With the source D pixels from the axis, the pixel at u has the tilt γ = atan(u/D) and the distance D·sin γ.
    If neither the options nor the file give D, the one parameter is the tangent of the fan angle.
    """

    name = "fan"
    options_type = FanOptions
    options: FanOptions

    def __init__(self, detector: Detector, **options: Any) -> None:
        super().__init__(detector, **options)
        given = self.options
        if given.source_to_axis and given.source_to_detector and given.source_to_detector < given.source_to_axis:
            raise InputError(
                f"source_to_detector={given.source_to_detector:g} puts the detector before the axis, which is at "
                f"source_to_axis={given.source_to_axis:g}. Measure both from the source."
            )
        self._degrees = self._known_degrees()
        if self._degrees is not None and self._degrees >= WIDEST_DEGREES:
            raise InputError(
                f"A fan of {self._degrees:.3g}° to each side puts the source inside the object's field, which is "
                f"{detector.width} pixels wide. Check the distances, which are in millimetres, or leave them out "
                "to have the fan fitted."
            )

    def initial(self) -> Tensor:
        return torch.zeros(1 if self._degrees is None else 0)

    def rays(self, positions: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        tilts = (positions * (2 * self._tangent(parameters) / self.detector.width)).atan()
        return tilts, positions * tilts.cos()

    @property
    def pixel_size(self) -> float | None:
        given = self.options
        if given.pixel_pitch and given.source_to_axis and given.source_to_detector:
            return MILLIMETRE * given.pixel_pitch * given.source_to_axis / given.source_to_detector
        return self.detector.pixel_size

    def describe(self, parameters: Tensor) -> str:
        tangent = abs(self._tangent(parameters))
        source = f", from a source {self.detector.width / 2 / tangent:,.0f} pixels from the axis" if tangent else ""
        return f"a {self.name} of {math.degrees(math.atan(tangent)):.2f}° to each side{source}"

    def _tangent(self, parameters: Tensor) -> float:
        return float(parameters[0]) if self._degrees is None else math.tan(math.radians(self._degrees))

    def _known_degrees(self) -> float | None:
        given, detector = self.options, self.detector
        lengths = [name for name, value in given if value is not None and name != "fan_degrees"]
        if given.fan_degrees is not None:
            if lengths:
                raise InputError(f"Give either fan_degrees or the distances, not also {lengths[0]}.")
            return given.fan_degrees
        if given.source_to_detector and given.pixel_pitch:
            pixels = given.source_to_detector / given.pixel_pitch
        elif lengths == ["source_to_axis"] and detector.pixel_size:
            pixels = MILLIMETRE * (given.source_to_axis or 0) / detector.pixel_size
        elif lengths:
            raise InputError(
                f"The fan does not follow from {' and '.join(lengths)} alone. "
                "Give source_to_axis, source_to_detector and pixel_pitch, or none of them to have it fitted."
            )
        elif detector.source_distance and detector.pixel_size:
            pixels = detector.source_distance / detector.pixel_size
        else:
            return None
        return math.degrees(math.atan(detector.width / 2 / pixels))


class Cone(Fan):
    """Rays from a point source to a flat detector, which spread along the axis too.

    The source is level with the detector's middle row, where the cone is the fan.
    """

    name = "cone"

    def source_distance(self, parameters: Tensor) -> float:
        tangent = self._tangent(parameters)
        return self.detector.width / 2 / tangent if tangent else math.inf
