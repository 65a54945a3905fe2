"""What our HDF5 formats share: a version, safe opening, and arrays too large for memory."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from tomokit.errors import InputError
from tomokit.interfaces import Frames
from tomokit.storage.atomic import atomic_write

FORMAT_VERSION = 2
"""Of datasets, results, checkpoints and config.toml. It rises only if an older release would misread a file."""

BLOCK_VALUES = 2**23


def check_version(version: object, path: str | Path) -> None:
    """Refuse a file that a later release wrote in a format that this one does not know."""
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this tomokit reads up to {FORMAT_VERSION}. Upgrade tomokit."
        )


def open_unlocked(path: Path) -> h5py.File:
    """For reading with no lock, unless this process has the file open with one: HDF5 wants the two to match."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")


@contextmanager
def opened(path: Path, what: str) -> Iterator[h5py.File]:
    """Open `path` read-only. If it is missing, damaged or lacks a member, the error says it is no `what`."""
    if not path.is_file():
        raise InputError(f"There is no {what} at {path}.")
    try:
        with open_unlocked(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or is not a tomokit {what}: {error}") from None


@contextmanager
def created(path: str | Path) -> Iterator[h5py.File]:
    """A new file that takes the place of `path` once it is whole."""
    # Through a Python file, a full disk is a plain OSError; HDF5's own driver cannot close the file after one.
    with atomic_write(path) as temporary, temporary.open("wb+") as stream, h5py.File(stream, "w") as file:
        yield file


def blocks(frames: Frames) -> Iterator[slice]:
    """Slices of the first axis that cover `frames` in pieces of bounded size."""
    count = max(1, BLOCK_VALUES // math.prod(frames.shape[1:]))
    return (slice(first, min(first + count, frames.shape[0])) for first in range(0, frames.shape[0], count))


def copy_frames(group: h5py.Group, name: str, frames: Frames) -> h5py.Dataset:
    """Store `frames` under `name` without holding them all in memory."""
    stored = group.create_dataset(name, frames.shape, np.asarray(frames[:1]).dtype.newbyteorder("="))
    for block in blocks(frames):
        stored[block] = frames[block]
    return stored
