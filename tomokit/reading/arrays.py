"""Arrays as callers hand them over."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError


def as_array(source: Any, name: str) -> NDArray[Any]:
    """`source` in NumPy, also from a tensor on any device or with a gradient. Masked values become NaN."""
    if hasattr(source, "detach"):
        source = source.detach().cpu()
        # NumPy has none of torch's short floating-point types but one.
        source = source.float() if source.is_floating_point() and source.element_size() < 4 else source
    elif isinstance(source, np.ma.MaskedArray):
        source = np.where(source.mask, np.nan, source.data)
    try:
        return np.asarray(source)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is neither a path nor an array of numbers: {error}") from None


def as_list(source: Any, name: str) -> NDArray[np.float64]:
    """A copy of the numbers in `source`, which may be a row or a column."""
    values = as_array(source, name)
    try:
        if values.ndim and values.size == max(values.shape) and values.dtype.kind != "c":
            return values.astype(np.float64).ravel()
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} must be a path or a one-dimensional array of numbers, not {values.dtype} of shape {values.shape}."
    )
