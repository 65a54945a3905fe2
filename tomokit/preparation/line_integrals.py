"""The scan with its corrections, which are applied only as it is read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Frames
from tomokit.preparation import alignment
from tomokit.preparation.holding import HELD_VALUES
from tomokit.preparation.statistics import running_median
from tomokit.reading.arranged import split_index

Block = NDArray[np.float32]
"""(projections, rows, columns)."""

BLOCK_VALUES = 2**20
"""How much is handled at a time, unless one frame is larger."""

SAMPLE_VALUES, FEWEST_SAMPLED = 2**22, 192
"""Decisions rest on all projections if they have at most this many values, or else on evenly spread ones."""

GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, kw_only=True)
class LineIntegrals:
    """(kept, rows, columns). The corrections apply in the order of the fields; None skips one."""

    frames: Frames
    """(all projections, rows, columns), as stored."""

    kept: NDArray[np.intp]
    rows: range
    """Which of the input's rows `frames` holds."""

    detector_rows: int = 0
    """How many the input has, if that is more. Frames are turned and magnified about the middle of those."""

    sample: tuple[NDArray[np.intp], Block] | None = None
    """The numbers and frames of the projections that stand for all, if they are held in memory."""

    dark: NDArray[np.float32] | None = None
    beam: NDArray[np.float32] | None = None
    """(rows, columns): the flat less the dark. With it, the frames are counts."""

    opaque: float = 0.0
    """The line integral where no count came through."""

    dead: NDArray[np.bool_] | None = None
    pattern: NDArray[np.float32] | None = None
    """(rows, columns), to subtract."""

    wild: NDArray[np.float32] | None = None
    """(columns,): a value further than this from the median of its five neighbours is replaced."""

    levels: NDArray[np.float32] | None = None
    gains: NDArray[np.float32] | None = None
    heights: NDArray[np.float64] | None = None
    """(kept,): what to subtract, what to divide by, and by how many rows each frame has moved down."""

    slants: NDArray[np.float64] | None = None
    """(kept,) radians: how each frame's axis is turned. `alignment.py` says how this goes with `heights`."""

    scales: NDArray[np.float64] | None = None
    """(kept,): each frame's magnification. It is undone last, about the frame's centre."""

    across: NDArray[np.float64] | None = None
    """(kept,): by how many pixels the file says that each frame has moved across the axis."""

    window: range | None = None
    """The rows of the upright frames that are given out. The others are held because moved frames draw on them."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.kept), len(self.window or self.rows), self.frames.shape[2]

    @property
    def off_centre(self) -> float:
        """How many rows the middle of those that are given out lies below the detector's."""
        rows = self.window or self.rows
        return (rows.start + rows.stop - self._height) / 2

    @property
    def _height(self) -> int:
        return self.detector_rows or self.rows.stop

    def measured(self, chosen: NDArray[np.intp], columns: NDArray[np.float64]) -> NDArray[np.bool_]:
        """(chosen, rows, columns): whether the detector saw these `columns`, which count from the centre.

        What it did not see only continues the nearest value that it did.
        """
        slants, heights, across = (
            0.0 if each is None else each[chosen, None, None] for each in (self.slants, self.heights, self.across)
        )
        scales = np.ones((len(chosen), 1, 1)) if self.scales is None else self.scales[chosen, None, None]
        places = columns + 1j * (np.array(self.window or self.rows)[:, None] - (self._height - 1) / 2)
        places = np.exp(-1j * slants) * (scales * places + across + 1j * heights)
        rows = places.imag + self._height / 2
        return (rows >= self.rows.start) & (rows <= self.rows.stop) & (np.abs(places.real) <= self.shape[2] / 2)

    def __getitem__(self, index: Any) -> Block:
        (projections, rows, columns), rest = split_index(index, self.shape)
        chosen, wanted = np.arange(*projections.indices(self.shape[0])), range(self.shape[1])[rows]
        values = np.empty((len(chosen), len(wanted), len(range(self.shape[2])[columns])), np.float32)
        if values.size:
            for place, block in self.blocks(chosen, slice(wanted[0], wanted[-1] + 1)):
                values[place] = block[:, :: wanted.step, columns]
        return values[rest]

    def less(self, pattern: Any) -> Self:
        """With `pattern`, a number or (rows, columns), subtracted from every projection as well."""
        before = np.zeros(self.shape[1:], np.float32) if self.pattern is None else self.pattern
        return replace(self, pattern=(before + pattern).astype(np.float32))

    def sampled(self, values: int = SAMPLE_VALUES) -> NDArray[np.intp]:
        """The projections that stand for all."""
        count, rows, width = self.shape
        pool = np.arange(count) if self.sample is None else np.flatnonzero(np.isin(self.kept, self.sample[0]))
        wanted = min(len(pool), max(FEWEST_SAMPLED, values // (rows * width)))
        starts = np.arange(wanted + 1) * len(pool) // wanted
        # One from each stretch, at a place that varies, lest a fault of every n-th frame seem to be in all.
        return pool[starts[:-1] + (np.diff(starts) * (np.arange(wanted) * GOLDEN_RATIO % 1)).astype(int)]

    def with_sample(self) -> Self:
        """With the sampled projections in memory if they are few enough, which saves a dozen passes over the file."""
        sampled, (count, rows, width) = self.sampled(), self.shape
        if len(sampled) == count or len(sampled) * rows * width > 8 * SAMPLE_VALUES:
            return self
        return replace(self, sample=(self.kept[sampled], np.concatenate([block for _, block in self.stored(sampled)])))

    def map(self, function: Callable[[Block], NDArray[Any]], chosen: NDArray[np.intp] | None = None) -> NDArray[Any]:
        """`function` of the `chosen` projections, or of all, with one entry along the first axis for each."""
        results = None
        for place, block in self.blocks(chosen):
            part = function(block)
            if results is None:
                results = np.empty((len(self.kept if chosen is None else chosen), *part.shape[1:]), part.dtype)
            results[place] = part
        assert results is not None
        return results

    def profiles(self) -> NDArray[np.float64]:
        """(sampled, columns): the mean over the rows."""
        return self.map(lambda block: block.mean(1, dtype=np.float64), self.sampled())

    def blocks(
        self, chosen: NDArray[np.intp] | None = None, rows: slice = slice(None)
    ) -> Iterator[tuple[slice, Block]]:
        """The `chosen` projections, ascending, in pieces of bounded size, each with its place among them."""
        chosen = np.arange(len(self.kept)) if chosen is None else chosen
        wanted = range(self.shape[1])[rows]
        if all(each is None for each in (self.slants, self.heights, self.scales, self.across)):
            for place in self._pieces(chosen, len(wanted)):
                yield place, self._corrected(chosen[place], self._stored_rows((self.window or self.rows)[rows]))
        elif math.prod(self.shape) <= HELD_VALUES:
            for place in self._pieces(chosen, len(wanted)):
                yield place, self._held[chosen[place], wanted.start : wanted.stop]
        else:
            yield from self._turned(chosen, wanted)

    def stored(self, chosen: NDArray[np.intp] | None = None) -> Iterator[tuple[slice, Block]]:
        """As `blocks`, but with nothing corrected or filled in."""
        chosen = np.arange(len(self.kept)) if chosen is None else chosen
        return ((place, self._read(chosen[place], slice(None))) for place in self._pieces(chosen, len(self.rows)))

    @cached_property
    def _held(self) -> Block:
        """Turning frames is slow, and they are read many times."""
        return np.concatenate([block for _, block in self._turned(np.arange(len(self.kept)), range(self.shape[1]))])

    def _turned(self, chosen: NDArray[np.intp], wanted: range) -> Iterator[tuple[slice, Block]]:
        (count, _, width), rows = self.shape, self._height
        slants, heights = (np.zeros(count) if each is None else each for each in (self.slants, self.heights))
        margin = alignment.reach(slants, heights, self.scales, rows, width)
        wanted = (self.window or self.rows)[wanted.start : wanted.stop]
        needed = range(max(self.rows.start, wanted.start - margin), min(self.rows.stop, wanted.stop + margin))
        for place in self._pieces(chosen, len(needed)):
            block, which = self._corrected(chosen[place], self._stored_rows(needed)), chosen[place]
            made, across = (
                wanted if self.scales is None else needed,
                None if self.across is None else self.across[which],
            )
            block = alignment.upright(block, slants[which], heights[which], needed.start, made, rows, across)
            if self.scales is not None:
                block = alignment.rescaled(block, self.scales[which], needed.start, wanted, rows)
            yield place, block

    def _stored_rows(self, rows: range) -> slice:
        """Where these rows of the input lie in `frames`."""
        return slice(rows.start - self.rows.start, rows.stop - self.rows.start)

    def _pieces(self, chosen: NDArray[np.intp], rows: int) -> list[slice]:
        stretch = self.kept[chosen] // max(1, BLOCK_VALUES // (rows * self.shape[2]))
        ends = [*(np.flatnonzero(np.diff(stretch)) + 1).tolist(), len(chosen)]
        return [slice(first, end) for first, end in zip([0, *ends], ends, strict=False)]

    def _read(self, chosen: NDArray[np.intp], rows: slice) -> Block:
        numbers = self.kept[chosen]
        if self.sample is not None:
            held, frames = self.sample
            places = np.searchsorted(held, numbers).clip(max=len(held) - 1)
            if np.array_equal(held[places], numbers):
                return frames[places, rows]
        stretch = np.asarray(self.frames[numbers[0] : numbers[-1] + 1, rows])
        with np.errstate(over="ignore", invalid="ignore"):
            return stretch[numbers - numbers[0]].astype(np.float32, copy=False)

    def _corrected(self, chosen: NDArray[np.intp], rows: slice) -> Block:
        block = self._read(chosen, rows)
        if self.beam is not None and self.dark is not None:
            block = _attenuation(block - self.dark[rows], self.beam[rows], self.opaque)
        if self.dead is not None:
            block[:, self.dead[rows]] = np.nan
        if self.pattern is not None:
            block -= self.pattern[rows]
        fill_gaps(block)
        if self.wild is not None:
            block[np.abs(block - running_median(block, 5, "reflect")) > self.wild] = np.nan
            fill_gaps(block)
        if self.levels is not None:
            block -= self.levels[chosen, None, None]
        if self.gains is not None:
            block /= self.gains[chosen, None, None]
        return block


def fill_gaps(block: NDArray[np.floating]) -> None:
    """Replace what is not finite by a straight line between its neighbours in the row, in place."""
    gaps, width = np.flatnonzero(~np.isfinite(block)), block.shape[-1]
    if not len(gaps):
        return
    *lines, columns = np.unravel_index(gaps, block.shape)
    opens = np.append(True, (np.diff(gaps) > 1) | (columns[1:] == 0))
    run = opens.cumsum() - 1
    before, after = columns[opens][run] - 1, columns[np.roll(opens, -1)][run] + 1
    share = np.where(before < 0, 1, np.where(after == width, 0, (columns - before) / (after - before)))
    block[*lines, columns] = 0
    block[*lines, columns] = (1 - share) * block[*lines, before] + share * block[*lines, after % width]


def _attenuation(counts: Block, beam: NDArray[np.float32], opaque: float) -> Block:
    """−log of the transmission. A lone zero is a faulty reading and becomes a gap; a run of them is a shadow."""
    with np.errstate(divide="ignore", invalid="ignore"):
        integrals = -np.log(counts / beam)
    none = counts <= 0
    if none.any():
        integrals[..., 1:-1][none[..., :-2] & none[..., 1:-1] & none[..., 2:]] = opaque
    return integrals
