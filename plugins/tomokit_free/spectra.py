"""The frames as the solver sees them: the spectra of line integrals, each with its contrast transfer function."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit import InputError, Scan
from tomokit_free.slices import Band, band_of

READ_VALUES = 2**22  # Pixels in one read.
KEPT_BYTES = 2**30  # The spectra are kept in memory up to the band that this holds. Wider ones are read anew.
SAMPLE = 200  # Frames from which the kind of values is judged.
SMALLEST, FEWEST = 16, 20
OPAQUE = 1e-3  # The least transmission that is believed.


@dataclass(frozen=True)
class Rows:
    """Some frames in one band: (L, P) each."""

    values: Tensor
    transfers: Tensor

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: slice | Tensor) -> Self:
        return replace(self, values=self.values[index], transfers=self.transfers[index])

    def within(self, band: Band) -> Self:
        return replace(self, values=self.values[:, : len(band)], transfers=self.transfers[:, : len(band)])


class Pictures:
    """A scan's frames as line integrals of an object that is positive, on a background of zero."""

    def __init__(self, scan: Scan, sample: int = SAMPLE) -> None:
        self.scan, (self.count, *self.shape) = scan, scan.frames.shape
        rows, columns = (np.abs(np.arange(side) - (side - 1) / 2) / (side / 2) for side in self.shape)
        self._outside = np.hypot(rows[:, None], columns) > 1
        self._dark = 0.0 if scan.darks is None else scan.darks.mean(0, dtype=np.float32)
        self._open = None if scan.flats is None else scan.flats.mean(0, dtype=np.float32) - self._dark
        self._chosen = slice(0, self.count, math.ceil(self.count / sample))
        self._stored = np.nan_to_num(np.asarray(scan.frames[self._chosen], np.float32), posinf=0, neginf=0)
        mean = self._transmissions(self._stored).mean(0)
        level = mean[self._outside].mean()
        self.is_dark = bool(mean[~self._outside].mean() < level)
        self.is_counted = self.is_dark and scan.ctf is None and bool(mean.min() > 0)

    def sample(self) -> NDArray[np.float32]:
        """Frames from all over the scan."""
        return self._converted(self._stored)

    def __getitem__(self, span: slice) -> NDArray[np.float32]:
        """A frame that is not finite comes back blank."""
        return self._converted(np.asarray(self.scan.frames[span], np.float32))

    def _transmissions(self, values: NDArray[Any]) -> NDArray[Any]:
        values = values if self.scan.darks is None else values - self._dark
        return values if self._open is None else values / np.where(self._open > 0, self._open, np.inf)

    def _converted(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        with np.errstate(all="ignore"):
            values = self._transmissions(values)
            if self.is_counted:
                values = np.log(np.maximum(values, OPAQUE * values.mean((1, 2), keepdims=True)))
            values = values - values[:, self._outside].mean(1)[:, None, None]
            values[~np.isfinite(values.sum((1, 2)))] = 0
        return -values if self.is_dark else values


class Spectra:
    """All frames of a scan. Frames that are not square are padded, so that the box is their longer side."""

    def __init__(self, scan: Scan, size: int, device: torch.device) -> None:
        """`size` is the most samples across the volume."""
        _check(scan)
        self.pictures, self.device, self.box = Pictures(scan), device, max(scan.frames.shape[1:])
        self.limit = min(size, self.box) // 2 - 1
        self.ctf = None if scan.ctf is None else torch.tensor(_phase_terms(scan, self.box), device=device)
        self.scale = float(self.pictures.sample().std()) or 1.0
        count = self.pictures.count
        self._kept_band = self.band(max(4, int(math.sqrt(KEPT_BYTES / (4 * math.pi * count)))))
        self._kept = torch.empty(count, len(self._kept_band), dtype=torch.complex64)
        step = max(1, READ_VALUES // self.box**2)
        for first in range(0, count, step):
            self._kept[first : first + step] = self._read(slice(first, first + step), self._kept_band).cpu()
        self.usable = torch.nonzero(self._kept[:, 1 : len(self.band(4))].abs().amax(1) > 0)[:, 0].to(device)
        if len(self.usable) < FEWEST:
            raise InputError(
                f"Only {len(self.usable)} of the {count} frames are neither blank nor NaN, and free motion needs at "
                f"least {FEWEST}. Check the input with `tomokit info`."
            )

    def band(self, limit: float) -> Band:
        return band_of(round(min(self.limit, limit)), self.device)

    def rows(self, members: Tensor, band: Band) -> Rows:
        """For `members` in rising order."""
        numbers = members.cpu()
        if band.limit <= self._kept_band.limit:
            values = self._kept[numbers, : len(band)].to(self.device)
        else:
            step = max(1, READ_VALUES // self.box**2)
            runs = numbers.split(torch.unique_consecutive(numbers // step, return_counts=True)[1].tolist())
            values = torch.cat([self._read(slice(int(run[0]), int(run[-1]) + 1), band, run - run[0]) for run in runs])
        if self.ctf is None:
            return Rows(values, values.real.new_ones(1, 1).expand(values.shape))
        right, down = band.frequencies.T
        squares = right**2 + down**2
        terms = torch.stack([torch.ones_like(right), squares, right**2 - down**2, 2 * right * down, squares**2])
        return Rows(values, (self.ctf[members] @ terms).sin_())

    def _read(self, span: slice, band: Band, picks: Tensor | slice = slice(None)) -> Tensor:
        frames = torch.from_numpy(self.pictures[span])[picks].to(self.device)
        spectra = torch.fft.rfft2(frames, (self.box, self.box)).flatten(1)
        origin = frames.new_tensor([[side // 2 / self.box for side in frames.shape[:0:-1]]])
        values = spectra.index_select(1, band.down % self.box * (self.box // 2 + 1) + band.right)
        return band.unshifted(values, origin) / (self.scale * self.box**2)


def _phase_terms(scan: Scan, box: int) -> NDArray[np.float32]:
    """(L, 5): the CTF is the sine of their products with 1, k², k²·cos 2α, k²·sin 2α and k⁴.

    That phase is πλ·Δf(α)·k² − π/2·Cs·λ³·k⁴, plus the phase shift and the arcsine of the amplitude contrast.
    """
    assert scan.ctf is not None and scan.pixel_size is not None
    first, second, azimuth, volts, aberration, contrast, shift = scan.ctf.T
    wavelength, length = 1.226426e-9 / np.sqrt(volts * (1 + 0.978476e-6 * volts)), box * scan.pixel_size
    mean, astigmatism = (math.pi * wavelength * each / (2 * length**2) for each in (first + second, first - second))
    quartic = -math.pi / 2 * aberration * wavelength**3 / length**4
    turned = astigmatism * np.cos(2 * azimuth), astigmatism * np.sin(2 * azimuth)
    return np.column_stack([np.arcsin(contrast) + shift, mean, *turned, quartic]).astype(np.float32)


def _check(scan: Scan) -> None:
    count, rows, columns = scan.frames.shape
    if min(rows, columns) < SMALLEST or count < FEWEST:
        raise InputError(
            f"Free motion needs at least {FEWEST} frames of {SMALLEST} × {SMALLEST} pixels, and the input has {count} "
            f"of {rows} × {columns}. For a sinogram or a thin stack, leave out --motion free."
        )
    if scan.ctf is not None and not scan.pixel_size:
        raise InputError(
            "The particles record no pixel size, which their contrast transfer depends on. "
            "Give it in ångströms, as in --motion free --set pixel_size=1.4."
        )
