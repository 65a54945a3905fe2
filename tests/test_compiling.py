import os
import shutil

import pytest
import torch

from tomokit.numerics import CompiledKernels

pytestmark = pytest.mark.skipif(not (shutil.which("cc") or os.environ.get("CI")), reason="There is no C compiler.")

SOURCE = "void scale(float *x, long n, float by, long threads) { while (n--) x[n] *= by * %d; }"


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
    monkeypatch.setenv("TOMOKIT_CACHE", str(source / "within-a-file"))
    assert scaled(source) == [2.5, 2.5, 1]


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_working_compiler_the_torch_form_is_asked_for(source, monkeypatch, compiler):
    monkeypatch.setenv("CC", compiler)
    assert not CompiledKernels(source).serves(torch.ones(3))


def test_a_tensor_with_gaps_is_refused(source):
    with pytest.raises(ValueError, match="contiguous"):
        CompiledKernels(source).call("scale", torch.ones(4)[::2], 2, 1.0)
