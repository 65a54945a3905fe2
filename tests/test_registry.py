"""Faulty plugins, installed as packages beside the built-in ones."""

import sys

import pytest
from click.testing import CliRunner

from tomokit import InputError, Projector, Registry, Representation, Solver
from tomokit.cli import main

PLUGIN = '''
import tomokit

class Good(tomokit.Solver):
    """Does nothing."""
    name = {name!r}
    def run(self, problem, start, monitor): ...

{body}

@tomokit.hookimpl
def tomokit_parts():
    return {parts}
'''


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay a one-module package out as pip does."""
    monkeypatch.syspath_prepend(tmp_path)

    def lay_out(package, body="", parts="[Good]", name=None, source=None):
        (tmp_path / f"{package}.py").write_text(source or PLUGIN.format(name=name or package, body=body, parts=parts))
        metadata = tmp_path / f"{package}-1.0.dist-info"
        metadata.mkdir()
        (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (metadata / "entry_points.txt").write_text(f"[tomokit]\n{package} = {package}\n")

    yield lay_out
    for module in tmp_path.glob("*.py"):
        sys.modules.pop(module.stem, None)


def test_the_built_in_plugins_load_without_fault(registry):
    assert registry.faults == []
    assert {"march", "gan", "em", "glt", "made-gl", "tv", "fbp"} <= set(registry.all(Solver))


@pytest.mark.parametrize(
    ("plugin", "cause"),
    [
        ({"body": "import a_missing_library"}, "a_missing_library"),
        ({"body": "def broken(:"}, "SyntaxError"),
        ({"body": "raise SystemExit(3)"}, "SystemExit"),
        ({"parts": "1 / 0"}, "ZeroDivisionError"),
        ({"source": "x = 1"}, "no `tomokit_parts`"),
        ({"source": "import tomokit\n@tomokit.hookimpl\ndef tomokit_part(): ..."}, "unknown hook 'tomokit_part'"),
    ],
)
def test_a_plugin_that_fails_to_load_is_named_and_the_others_load(plugin, cause, install, registry):
    install("a_broken", **plugin)
    install("z_sound")
    loaded = Registry.installed()
    (fault,) = loaded.faults
    assert "a_broken" in fault and cause in fault
    assert set(loaded.all(Solver)) == {*registry.all(Solver), "z_sound"}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("Bad = Good()", "not a subclass"),
        ("class Bad(tomokit.Representation): name = 'bad'", "does not implement analyze, frequencies, synthesize"),
        ("class Bad(tomokit.Solver): run = Good.run", "has no `name`"),
        ("class Bad(Good): name, options_type = 'bad', dict", "`options_type`"),
    ],
)
def test_a_part_that_breaks_its_contract_is_named_and_its_siblings_load(body, cause, install):
    install("mixed", body, "[Bad, Good]")
    loaded = Registry.installed()
    (fault,) = loaded.faults
    assert "mixed" in fault and cause in fault
    assert loaded.get(Solver, "mixed").__name__ == "Good"
    assert "bad" not in loaded.all(Solver) | loaded.all(Representation)


def test_a_repeated_name_stays_with_the_built_in_part_and_both_sides_are_named(install, registry):
    install("a_usurper", name="tv")
    loaded = Registry.installed()
    (fault,) = loaded.faults
    assert "a_usurper" in fault and "tomokit_linear" in fault and "'tv'" in fault
    assert loaded.get(Solver, "tv") is registry.get(Solver, "tv")


def test_a_projector_whose_own_checks_raise_does_not_stop_the_others(install):
    body = (
        "class Bad(tomokit.Projector):\n name, priority, at = 'bad', 99, None\n serves = classmethod(lambda *_: 1 / 0)"
    )
    install("raising", body, "[Bad]")
    loaded = Registry.installed()
    assert loaded.projector_for(loaded.get(Representation, "pixel")) is loaded.get(Projector, "torch")
    assert any("raising" in fault for fault in loaded.faults)


def test_the_command_line_names_a_broken_plugin_and_lists_the_rest(install):
    install("a_broken", "import a_missing_library")
    install("z_sound")
    result = CliRunner().invoke(main, ["plugins"])
    assert result.exit_code == 0
    assert "a_broken" in result.output and "z_sound" in result.stdout


def test_an_unknown_name_gets_the_nearest_suggested(registry):
    with pytest.raises(InputError, match="Did you mean 'made-gl'"):
        registry.get(Solver, "made_gl")
