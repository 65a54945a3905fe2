"""What MkDocs does to each page before it renders it."""

import inspect
import posixpath
import re
from typing import Any, get_args

from tomokit import Options, Registry
from tomokit.registry import KINDS
from tomokit.settings import CORE_SECTIONS

MARKED_FENCE = re.compile(r"^(```\w+) (skip|run)$", re.MULTILINE)
"""The mark tells the tests whether to run an example. Markdown would not take such a fence."""

UPWARD_LINK = re.compile(r"\[([^\]]+)\]\((\.\./[^)]+)\)")

OPTIONS_MARK = "<!-- options -->"
"""It stands for the tables of all options."""


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """With the options, without the marks on examples, and with a link to a source file as that file's path."""

    def within_site(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page.file.src_uri), link[2]))
        return link[0] if path.startswith("docs/") else f"`{path}`"

    if OPTIONS_MARK in markdown:
        markdown = markdown.replace(OPTIONS_MARK, _all_options())
    return UPWARD_LINK.sub(within_site, MARKED_FENCE.sub(r"\1", markdown))


def _all_options() -> str:
    registry = Registry.installed()
    tables = [f"### The section `{name}`\n\n{_table(options)}" for name, options in CORE_SECTIONS.items()]
    for kind, label in KINDS.items():
        for name, part in registry.all(kind).items():
            if part.options_type.model_fields:
                summary = (inspect.getdoc(part) or "").partition("\n")[0]
                tables.append(f"### The {label} `{name}`\n\n{summary}\n\n{_table(part.options_type)}")
    return "\n\n".join(tables)


def _table(options: type[Options]) -> str:
    rows = ["| Key | Default | Meaning |", "|---|---|---|"]
    for key, field in options.model_fields.items():
        default = (
            "Required" if field.is_required() else f"`{str(field.get_default(call_default_factory=True)).lower()}`"
        )
        meaning = " ".join((field.description or "").split()).replace("|", "&#124;")
        choices = ", ".join(f"`{word}`" for word in get_args(field.annotation) if isinstance(word, str))
        rows.append(f"| `{key}` | {default} | {meaning}{f' It is one of {choices}.' if choices else ''} |")
    return "\n".join(rows)
