"""What MkDocs does to each page before it renders it."""

import posixpath
import re
from typing import Any

MARKED_FENCE = re.compile(r"^(```\w+) (skip|run)$", re.MULTILINE)
"""The mark tells the tests whether to run an example. Markdown would not take such a fence."""

UPWARD_LINK = re.compile(r"\[([^\]]+)\]\((\.\./[^)]+)\)")


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Without the marks on examples, and with a link to a source file, which the site lacks, as that file's path."""

    def within_site(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page.file.src_uri), link[2]))
        return link[0] if path.startswith("docs/") else f"`{path}`"

    return UPWARD_LINK.sub(within_site, MARKED_FENCE.sub(r"\1", markdown))
