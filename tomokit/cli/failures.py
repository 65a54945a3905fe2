"""From any exception to one message and an exit status."""

import errno
from typing import Self

import click

from tomokit.errors import InputError

BAD_INPUT, OTHER = 2, 1


class Failure(click.ClickException):
    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.exit_code = status

    @classmethod
    def of(cls, error: Exception) -> Self:
        if isinstance(error, InputError):
            return cls(str(error), BAD_INPUT)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return cls(f"{error.strerror}. Nothing was damaged. Make room and try again; a run takes --resume.", OTHER)
        if isinstance(error, OSError) and error.filename is not None:
            return cls(f"{error.filename}: {error.strerror}.", OTHER)
        if isinstance(error, MemoryError) or "out of memory" in str(error) or "can't allocate memory" in str(error):
            return cls("Out of memory. Try a smaller --size, or fewer --rows or --workers.", OTHER)
        return cls(f"{type(error).__name__}: {error}\nSet TOMOKIT_DEBUG=1 to see where it happened.", OTHER)
