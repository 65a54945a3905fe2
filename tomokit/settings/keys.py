"""Which section an option's key belongs to, and what a value typed as text means."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import TypeAdapter, ValidationError

from tomokit.errors import InputError, unknown_name
from tomokit.interfaces import Options
from tomokit.settings.values import CORE_SECTIONS

O = TypeVar("O", bound=Options)  # noqa: E741


def flag_options(**flags: Any) -> dict[str, Any]:
    """The flags that were given, by full key, so that no part's option of the same name takes their place."""
    sections = {key: section for section, options in CORE_SECTIONS.items() for key in options.model_fields}
    if flags.get("crossover") is not None and not flags.get("filament"):
        raise InputError("--crossover describes a twisted filament. Give --filament with it.")
    if isinstance(flags.get("angles"), str) and flags["angles"] == "none":
        flags |= {"angles": None, "recorded_angles": False}
    flags["workflow"], sections["crossover"] = "filament" if flags.pop("filament", None) else None, "workflow"
    return {f"{sections.get(key, 'run')}.{key}": value for key, value in flags.items() if value is not None}


def locate(key: str, sections: Mapping[str, type[Options]]) -> tuple[str, str]:
    """The section and field of `section.key`, or of a bare key: the workflow's or solver's, else its only owner's."""
    section, dot, field = key.rpartition(".")
    if dot:
        if section not in sections:
            raise unknown_name("section", section, sections)
        return section, field
    owners = [name for name, options in sections.items() if key in options.model_fields]
    if method := next((name for name in ("workflow", "solver") if name in owners), None):
        return method, key
    if len(owners) > 1:
        raise InputError(f"The option {key!r} is ambiguous. Write {' or '.join(f'{name}.{key}' for name in owners)}.")
    if not owners:
        known = {field for options in sections.values() for field in options.model_fields}
        hint = "".join(f" Did you mean {nearest!r}?" for nearest in get_close_matches(key, known, n=1))
        raise InputError(f"Unknown option {key!r}.{hint} `tomokit plugins NAME` lists a part's options.")
    return owners[0], key


def parse(options_type: type[O], values: Mapping[str, Any], owner: str) -> O:
    """Validate `values`, among which text may stand for None, a number or a list."""
    fields = options_type.model_fields
    meanings = {
        key: _meaning(value, fields[key].annotation)
        for key, value in values.items()
        if key in fields and isinstance(value, str)
    }
    return options_type.parse({**values, **meanings}, owner)


def _meaning(text: str, annotation: Any) -> Any:
    adapter = TypeAdapter(annotation)
    for candidate in _candidates(text, annotation):
        with suppress(ValidationError):
            adapter.validate_python(candidate)
            return candidate
    return text


def _candidates(text: str, annotation: Any) -> Iterator[Any]:
    if text.lower() == "none" and not _has_choice(annotation, "none"):
        yield None
    yield text
    with suppress(ValueError):
        yield json.loads(text)
    yield text.strip("[]()").split(",")


def _has_choice(annotation: Any, word: str) -> bool:
    return annotation == word or any(_has_choice(inner, word) for inner in get_args(annotation))
