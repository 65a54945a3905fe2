"""Reprs that fit on a line or two, for values that hold arrays."""

import dataclasses
from typing import Any


def brief_repr(value: Any) -> str:
    """A dataclass with each array given by its shape, and without the fields that are None or empty."""
    words = []
    for field in dataclasses.fields(value):
        content = getattr(value, field.name)
        if getattr(content, "shape", ()):
            words.append(f"{field.name}=<{' × '.join(map(str, content.shape))} values>")
        elif isinstance(content, tuple | list):
            words += [f"{field.name}=<{len(content)} items>"] * bool(content)
        elif content is not None:
            words.append(f"{field.name}={content!r}")
    return f"{type(value).__name__}({', '.join(words)})"
