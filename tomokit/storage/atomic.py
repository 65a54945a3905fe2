"""Writing a file so that it is either whole or absent."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

LONGEST_NAME = 50
"""Characters of a name that its temporary one keeps, which must stay within the system's 255 bytes."""


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix; it replaces `path` only if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name[-LONGEST_NAME:]}")
    try:
        yield temporary
        flush(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until the file, or all in the folder, is on the disk. A rename can otherwise get there before the data."""
    for each in filter(Path.is_file, (path, *path.rglob("*"))):
        with each.open("rb+") as file:
            os.fsync(file.fileno())
