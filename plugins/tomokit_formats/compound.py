"""Microsoft's compound files, through olefile, which is imported with this module."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import olefile
from numpy.typing import NDArray

from tomokit import InputError

_reading = threading.Lock()


class Compound(olefile.OleFileIO):
    """Named streams of bytes. The directory is read once, and the file is open only while a stream is read.

    olefile follows a chain of sectors for as long as the file says, so each length is checked against the file's own.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.length = path.absolute(), path.stat().st_size
        super().__init__()
        with self._opened():
            self.open(self.fp)
        self._check(self.root.size <= self.length and self.num_mini_fat_sectors * self.sectorsize <= self.length)

    def holds(self, name: str, size: int) -> bool:
        """Whether the stream `name` has `size` bytes."""
        return self.exists(name) and self.get_size(name) == size <= self.length

    def numbers(self, name: str, dtype: str) -> NDArray[Any]:
        """None of them if there is no such stream."""
        if not self.exists(name):
            return np.empty(0, dtype)
        self._check((size := self.get_size(name)) <= self.length)
        with self._opened():
            content = self.openstream(name).read()
        self._check(len(content) == size)
        return np.frombuffer(content, dtype, size // np.dtype(dtype).itemsize)

    def loadfat_sect(self, sect: Any) -> None:
        """In one piece. olefile copies the whole table for each sector that it adds, which takes minutes at 2 GB."""
        self._check(self.sectorsize in (512, 4096) and len(self.fat) <= self.length)
        numbers = np.frombuffer(sect, "<u4" if isinstance(sect, bytes) else "=u4")
        for number in numbers[np.logical_and.accumulate(numbers <= olefile.MAXREGSECT)].tolist():
            self.fat.extend(self.sect2array(self.getsect(number)))

    @contextmanager
    def _opened(self) -> Iterator[None]:
        with _reading, self.path.open("rb") as stream:
            self.fp: Any = stream
            try:
                yield
            finally:
                self.fp = None

    def _check(self, is_sound: bool) -> None:
        if not is_sound:
            raise InputError(f"{self.path} is cut short or damaged: it lacks data that it lists. Copy it again.")
