"""The examples and links in the README and the docs. docs/architecture.md explains how blocks are marked."""

import re
import shlex
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import tomokit
from tomokit.bench.running import SUITES
from tomokit.cli import COMMANDS, main
from tomokit.registry import KINDS
from tomokit.settings import CORE_SECTIONS, configure, flag_options, input_options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(?P<kind>[^\n]*)\n(?P<code>.*?)^```", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def commands(script):
    lines = [line.removeprefix(".venv/bin/") for line in script.replace("\\\n", " ").splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("tomokit ")]


def check_command(words, registry):
    if {"--help", "--version"} & set(words):
        return
    name, *rest = words
    given = main.get_command(click.Context(main), name).make_context(name, rest).params
    if name in ("info", "convert"):
        input_options(given["options"])
    elif name == "run":
        kinds = ("solver", "representation", "projector", "angle_model", "prior", "beam", "noise")
        parts = {key: given[key] for key in kinds}
        configure(flag_options(**parts, pmf=given["pmf"] and [1]) | given["options"], registry=registry)


@pytest.fixture
def with_example_plugin(monkeypatch):
    """The installed parts, and those that the plugin tutorial adds."""
    registry = tomokit.Registry.installed()
    monkeypatch.syspath_prepend(ROOT / "plugins/example/src")
    registry.add_plugin(import_module("tomokit_example"), "example")
    return registry


@each_page
def test_examples(page, tmp_path, monkeypatch, with_example_plugin):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for kind, code in BLOCK.findall(page.read_text()):
        if kind.startswith("python"):
            compiled = compile(code, page.name, "exec")
            if kind == "python":
                exec(compiled, namespace)
        elif kind == "toml":
            tomllib.loads(code)
        elif kind == "sh run":
            for words in commands(code):
                outcome = CliRunner().invoke(main, words)
                assert outcome.exit_code == 0, f"{words}: {outcome.output}"
        elif kind in ("sh", "bash"):
            for words in commands(code):
                check_command(words, with_example_plugin)


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_covers_every_public_name():
    reference = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    assert [name for name in tomokit.__all__ if f"::: tomokit.{name}\n" not in reference] == []


def test_the_manual_lists_every_command_flag_of_run_and_suite():
    cli, benchmarks = (ROOT / "docs/cli.md").read_text(), (ROOT / "docs/benchmarks.md").read_text()
    flags = [flag for option in main.get_command(None, "run").params for flag in option.opts if flag[0] == "-"]
    assert [word for word in (*flags, *(f"tomokit {name}" for name in COMMANDS)) if f"`{word}" not in cli] == []
    assert [suite for suite in SUITES if f"[`{suite}`]" not in benchmarks] == []


def test_the_site_builds_with_no_warning(tmp_path, monkeypatch, registry):
    monkeypatch.setenv("NO_MKDOCS_2_WARNING", "1")  # The theme's notice about its successor.
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0 and "warning" not in built.stderr.lower(), built.stderr
    tools = (tmp_path / "reference/tools.html").read_text(encoding="utf-8")
    for module in "tomokit.numerics", "tomokit.operators", "tomokit.testing", "tomokit_likelihood.toolkit":
        assert [name for name in import_module(module).__all__ if f'id="{module}.{name}"' not in tools] == []
    running = (tmp_path / "reference/running.html").read_text(encoding="utf-8")
    parts = [part.options_type for kind in KINDS for part in registry.all(kind).values()]
    keys = [key for options in (*CORE_SECTIONS.values(), *parts) for key in options.model_fields]
    assert [key for key in keys if f"<td><code>{key}</code></td>" not in running] == []
