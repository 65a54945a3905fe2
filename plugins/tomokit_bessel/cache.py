"""Tables kept on disk. A cache that is damaged or cannot be written costs time and nothing else."""

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]


def cached(key: str, names: tuple[str, ...], build: Callable[[], Arrays]) -> Arrays:
    """The arrays `names` stored under `key`, or else those from `build`, which are stored for next time."""
    folder = Path(os.environ.get("TOMOKIT_CACHE") or platformdirs.user_cache_dir("tomokit"))
    path = folder / f"{key}.npz"
    # Damage can surface as almost any exception. The archive's checksums catch what does not.
    with contextlib.suppress(Exception), path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        return {name: stored[name] for name in names}
    arrays = build()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch) / path.name
            np.savez(draft, **arrays)  # type: ignore[arg-type]
            draft.replace(path)
    return arrays
