"""What all parts share: a name and typed options."""

from abc import ABC
from typing import Any, ClassVar, Self

import pydantic

from tomokit.errors import InputError, unknown_name


class Options(pydantic.BaseModel):
    """Base of every set of options: immutable, with no unknown keys. A field's docstring is its help."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @classmethod
    def parse(cls, values: dict[str, Any], owner: str) -> Self:
        """Validate `values`, which may be text, or raise an InputError that names `owner`'s option."""
        for key in values:
            if key not in cls.model_fields:
                raise unknown_name(f"option of {owner}", key, cls.model_fields)
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
            where = f"{fault['loc'][0]}={fault['input']!r}" if fault["loc"] else "values"
            raise InputError(f"Bad option of {owner}, {where}: {fault['msg']}.") from None


class Part(ABC):
    """An interchangeable piece. The first line of a subclass's docstring is its summary."""

    name: ClassVar[str]
    """What users call it, such as `hb`."""

    options_type: ClassVar[type[Options]] = Options
    options: Any
    """An instance of `options_type`. Subclasses may narrow the annotation."""

    def __init__(self, **options: Any) -> None:
        self.options = self.options_type.parse(options, self.name)

    @classmethod
    def unavailable(cls) -> str | None:
        """Why the part cannot run on this machine (a missing library, say), or None if it can."""
        return None
