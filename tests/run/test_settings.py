import tomllib
from pathlib import Path

import pytest

from tomokit import InputError, Registry, Representation, Solver
from tomokit.settings import configure


@pytest.mark.parametrize("solver", Registry.installed().all(Solver))
def test_every_solver_s_config_gives_the_same_settings_again(solver):
    settings = configure({"solver": solver, "sigma": "0.25", "pmf": [1, 2, 3]})
    again = configure(config=tomllib.loads(settings.to_toml()))
    assert (again.solver.options, again.prepare, again.read) == (
        settings.solver.options,
        settings.prepare,
        settings.read,
    )
    assert again.angle_model.options.pmf == (1, 2, 3) and again.prepare.sigma == 0.25


def test_a_bare_key_is_the_solver_s_and_a_dotted_one_its_section_s():
    settings = configure({"solver": "em", "iterations": "7", "finisher.iterations": "9", "temperature": "2"})
    assert (settings.solver.options.iterations, settings.finisher.options.iterations) == (7, 9)
    assert settings.angle_model.options.temperature == 2


def test_another_solver_drops_the_config_s_solver_options():
    config = tomllib.loads(configure({"solver": "tv", "strength": 2}).to_toml())
    assert configure({"solver": "fbp"}, config).solver.options.filter == "ramp"


def test_a_preset_takes_effect_over_a_complete_config():
    config = tomllib.loads(configure({"solver": "gan"}).to_toml())
    assert (
        configure({"preset": "paper"}, config).solver.options
        == configure({"solver": "gan", "preset": "paper"}).solver.options
    )


def test_parts_may_be_classes_or_instances(registry):
    solver, basis = registry.get(Solver, "tv")(strength=3), registry.get(Representation, "hb")
    settings = configure({"solver": solver, "representation": basis})
    assert settings.solver is solver and settings.sections()["run"]["representation"] == "hb"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_in_a_config_are_taken_from_its_folder(home, encoding):
    Path("inner").mkdir()
    Path("inner/my.toml").write_text('# Größe\r\n[run]\r\ninput = "../scan.npy"\r\nseed = 5\r\n', encoding, newline="")
    settings = configure(config="inner/my.toml")
    assert Path(settings.run.input).resolve() == (home / "scan.npy").resolve() and settings.run.seed == 5


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"seed": 1}, "under a section"),
        ({"solvers": {}}, "Did you mean 'solver'?"),
        ({"run": {"sead": 1}}, "Did you mean 'seed'?"),
        ({"run": {"solver": 3}}, "must be a name"),
        ({"run": {"input": 3}}, "input"),
        ({"run": {"finisher": "em"}}, "known angles"),
        ({"format_version": 99}, "Upgrade"),
    ],
)
def test_a_bad_config_is_refused_with_its_cause(config, message):
    with pytest.raises(InputError, match=message):
        configure(config=config)
