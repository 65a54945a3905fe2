"""Whether an output can go where it is asked to."""

import os
from pathlib import Path

from tomokit.errors import InputError


def check_folder(path: Path) -> None:
    """Refuse a folder that can be neither made nor written into."""
    nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so nothing can be written inside it. Choose another -o.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write into {nearest}: it is read-only, or not yours. Choose another -o.")
