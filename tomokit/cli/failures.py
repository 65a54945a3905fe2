"""From any exception to one message and an exit status."""

import errno

import click

from tomokit.errors import InputError


class BadInput(click.ClickException):
    exit_code = 2


def failure(error: Exception) -> click.ClickException:
    """What click prints and exits with: status 2 for bad input, and 1 for anything else."""
    return BadInput(str(error)) if isinstance(error, InputError) else click.ClickException(_explain(error))


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{error.strerror}. Nothing was damaged. Make room and try again; a run goes on with --resume."
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) or "out of memory" in str(error) or "can't allocate memory" in str(error):
        return "Out of memory. Try a smaller --size, or fewer --rows or --workers."
    return f"{type(error).__name__}: {error}\nSet TOMOKIT_DEBUG=1 to see where it happened."
