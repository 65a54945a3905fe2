"""Turning whatever goes wrong with a user's file into one clear message."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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


@contextmanager
def blamed_on(source: object) -> Iterator[None]:
    """Report any failure as a fault of `source`: libraries raise all kinds of exception on damaged bytes."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{source} needs more memory than is free, or is damaged. Give a part of it.") from None
    except PermissionError:
        raise InputError(f"{source} cannot be read: permission is denied. Check who may read it.") from None
    except FileNotFoundError as error:
        raise InputError(f"{source} cannot be read, as {error.filename or 'a file'} is missing. Restore it.") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(
            f"{source} cannot be read: {cause}. If it is damaged or cut short, copy it again; "
            "if other programs open it, export it in another format."
        ) from error
