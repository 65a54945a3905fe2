"""`tomokit plugins`."""

import inspect
import json
import shutil
import textwrap
from typing import TYPE_CHECKING, Any, get_args

import click

if TYPE_CHECKING:
    from tomokit.interfaces import Options, Part
    from tomokit.registry import Registry


@click.command("plugins")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the installed parts, or show the options of one, with their defaults.

    NAME may also be run, read or prepare, the sections of options that belong to no part.
    """
    from tomokit.errors import unknown_name
    from tomokit.registry import KINDS, Registry
    from tomokit.settings import CORE_SECTIONS

    registry = Registry.installed()
    for fault in registry.faults:
        click.echo(f"Warning: {fault}", err=True)
    if name is None:
        _list(registry)
        return
    parts = [(label, part) for kind, label in KINDS.items() for part in registry.all(kind).values()]
    matches = [(label, part) for label, part in parts if part.name == name]
    if not matches and name not in CORE_SECTIONS:
        raise unknown_name("part", name, {*CORE_SECTIONS, *(part.name for _, part in parts)})
    if name in CORE_SECTIONS:
        _show_options(CORE_SECTIONS[name])
    for label, part in matches:
        click.echo(f"{click.style(name, bold=True)}: {label} from {registry.origin(part)}\n")
        click.echo(f"{inspect.getdoc(part)}{_availability(part)}\n")
        _show_options(part.options_type)


def _list(registry: "Registry") -> None:
    from tomokit.numerics.compiled import kernel_notes
    from tomokit.registry import KINDS

    width = max((len(name) for kind in KINDS for name in registry.all(kind)), default=0)
    for kind, label in KINDS.items():
        click.secho(f"{label.capitalize()}s", bold=True)
        for name, part in registry.all(kind).items():
            summary = (inspect.getdoc(part) or "").partition("\n")[0]
            text = f"{summary}{_availability(part)} [{registry.origin(part)}]"
            click.echo(_wrapped(text, f"  {name:<{width}}  "))
        click.echo()
    click.echo("".join(f"{_wrapped(note, '')}\n" for note in kernel_notes(every=True)))
    click.echo("`tomokit plugins NAME` shows the options of a part, or of the section run, read or prepare.")


def _availability(part: "type[Part]") -> str:
    reason = part.unavailable()
    return f" It cannot run here: {reason}" if reason else ""


def _show_options(options: "type[Options]") -> None:
    click.secho("Options, for --set KEY=VALUE" if options.model_fields else "It has no options.", bold=True)
    for key, field in options.model_fields.items():
        default = "(required)" if field.is_required() else _as_typed(field.get_default(call_default_factory=True))
        choices = [word for word in get_args(field.annotation) if isinstance(word, str)]
        click.echo(f"  {key} = {default}" + (f"    ({' | '.join(choices)})" if choices else ""))
        if field.description:
            click.echo(_wrapped(" ".join(field.description.split()), " " * 6))


def _as_typed(value: Any) -> str:
    return "none" if value is None else value if isinstance(value, str) else json.dumps(value, default=str)


def _wrapped(text: str, lead: str) -> str:
    width = shutil.get_terminal_size((120, 24)).columns
    return textwrap.fill(text, width, initial_indent=lead, subsequent_indent=" " * len(lead))
