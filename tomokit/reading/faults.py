"""Turning whatever goes wrong with a user's file into one clear message."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from tomokit.errors import InputError


def check_readable(path: Path) -> None:
    """Refuse what is missing or empty, and pipes and devices, on which reading could wait for ever."""
    with blamed_on(path):
        if not path.exists():
            raise InputError(f"There is no file {path}. Check the name and the folder.")
        if not path.is_file():
            raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}. Give a file.")
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty. Copy or export it again.")


def check_memory(needed: float, what: str, cure: str) -> None:
    """Refuse, before allocating, a task that needs more bytes than are free."""
    available = psutil.virtual_memory().available
    if needed > available:
        raise InputError(f"{what} needs {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB is free. {cure}")


@contextmanager
def blamed_on(source: object) -> Iterator[None]:
    """Report any failure as a fault of `source`: libraries raise all kinds of exception on damaged bytes."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{source} cannot be read: permission is denied. Check who may read it.") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(
            f"{source} cannot be read: {cause}. It may be damaged or cut short; copy or export it again."
        ) from error
