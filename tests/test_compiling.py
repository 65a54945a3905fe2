import os
import re
import shutil
from pathlib import Path

import pytest
import torch

from tomokit.numerics import CompiledKernels
from tomokit.numerics.compiled import kernel_notes

pytestmark = pytest.mark.skipif(not (shutil.which("cc") or os.environ.get("CI")), reason="There is no C compiler.")

SOURCE = (
    "#include <stdint.h>\nvoid scale(float *x, int64_t n, float by, int64_t threads) { while (n--) x[n] *= by * %d; }"
)


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("TOMOKIT_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("TOMOKIT_KERNELS", raising=False)
    (path := tmp_path / "scale.c").write_text(SOURCE % 1)
    return path


def scaled(source):
    kernels, values = CompiledKernels(source), torch.ones(3)
    assert kernels.serves(values) and not kernels.serves(values.double())
    kernels.call("scale", values, 2, 2.5)
    return values.tolist()


def test_a_kernel_is_compiled_once_and_again_when_its_source_changes(source, monkeypatch):
    assert scaled(source) == [2.5, 2.5, 1]
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        assert scaled(source) == [2.5, 2.5, 1]
    source.write_text(SOURCE % 2)
    assert scaled(source) == [5, 5, 1]


def test_a_damaged_or_unwritable_cache_costs_only_time(source, monkeypatch):
    scaled(source)
    (library,) = source.parent.glob("cache/*.so")
    start = library.read_bytes()[:2000]
    library.unlink()
    library.write_bytes(start)
    assert scaled(source) == [2.5, 2.5, 1]
    library.with_suffix(".sum").write_bytes(b"\xff\xfe\xe9")
    assert scaled(source) == [2.5, 2.5, 1]
    monkeypatch.setenv("TOMOKIT_CACHE", str(source / "within-a-file"))
    assert scaled(source) == [2.5, 2.5, 1]


@pytest.mark.parametrize(
    ("variable", "value", "reason"),
    [
        ("CC", "no-such-compiler", "no C compiler 'no-such-compiler'"),
        ("CC", "/o'neill/cc", "no C compiler"),
        ("CC", "cc -Dfloat=what", "unknown type name"),
        ("CC", "false", "status 1"),
        ("TOMOKIT_KERNELS", "torch", "TOMOKIT_KERNELS is torch"),
    ],
)
def test_without_a_working_compiler_the_torch_form_runs_and_says_why(source, monkeypatch, variable, value, reason):
    monkeypatch.setenv(variable, value)
    kernels = CompiledKernels(source)
    assert not kernels.serves(torch.ones(3))
    assert any("scale" in note and "torch form" in note and reason in note for note in kernel_notes())


@pytest.mark.parametrize("arguments", ["", " -O1"])
def test_a_compiler_with_an_apostrophe_in_its_path(source, monkeypatch, arguments):
    (compiler := source.with_name("o'neill-cc")).symlink_to(shutil.which("cc"))
    monkeypatch.setenv("CC", f"{compiler}{arguments}")
    assert scaled(source) == [2.5, 2.5, 1]


ROOT = Path(__file__).parents[1]
KERNELS = sorted(path for folder in ("tomokit", "plugins") for path in (ROOT / folder).rglob("*.[ch]"))


@pytest.mark.parametrize("path", KERNELS, ids=lambda path: path.name)
def test_no_kernel_has_a_type_whose_width_depends_on_the_system(path):
    code = path.read_text(encoding="utf-8")
    assert not re.findall(r"\blong\b", re.sub(r"(?s)/\*.*?\*/", "", code))


def test_a_tensor_with_gaps_is_refused(source):
    with pytest.raises(ValueError, match="contiguous"):
        CompiledKernels(source).call("scale", torch.ones(4)[::2], 2, 1.0)
