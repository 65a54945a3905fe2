import h5py
import numpy as np
import pytest

from tomokit.preparation import prepare
from tomokit_formats import files


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "f2", ">u2", "i2"])
def test_values_come_back_exactly(dtype, save, read, sinogram, stack, monkeypatch):
    monkeypatch.setattr(files, "WINDOW_BYTES", 2500)
    for original in (sinogram, stack):
        path, values = save((100 * original).astype(dtype))
        frames = read(path).frames
        expected = values.reshape(40, -1, 24)
        np.testing.assert_array_equal(frames[:], expected)
        np.testing.assert_array_equal(frames[3:30:4, -1, 5:], expected[3:30:4, -1, 5:])


def test_convert_keeps_every_value(save, cli, stack):
    path, values = save(stack)
    cli("convert", path, "-o", "out.h5")
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["exchange/data"], values.reshape(40, -1, 24))


def test_preparation_does_not_depend_on_the_format_or_the_axes(save, read, sinogram):
    for values in (sinogram, sinogram.T):
        path = save(values)[0]
        # NXtomo declares that the first axis counts the frames.
        options = {"axes": "x:theta"} if path.suffix == ".NXS" and values is not sinogram else {}
        np.testing.assert_array_equal(prepare(read(path, **options)).layers[:, 0], sinogram)


def test_a_read_only_input_is_left_as_it_was(save, read, stack):
    path, _ = save(stack)
    parts = sorted(path.iterdir()) if path.is_dir() else [path]
    before = [(file.read_bytes(), file.chmod(0o444), file.stat().st_mtime_ns) for file in parts]
    prepare(read(path))
    assert [(file.read_bytes(), None, file.stat().st_mtime_ns) for file in parts] == before


def victim(path):
    return sorted(path.iterdir())[7] if path.is_dir() else path


@pytest.mark.parametrize("share", [0, 0.002, 0.02, 0.31, 0.91])
def test_a_file_that_is_cut_short_is_refused(share, save, cli, stack, capfd):
    path, _ = save(stack)
    content = victim(path).read_bytes()
    victim(path).write_bytes(content[: int(share * len(content))])
    assert path.name in cli("convert", path, "-o", "out.h5", status=[2])
    assert not capfd.readouterr().err


def test_damaged_bytes_give_a_clear_error_or_a_finite_result(save, cli, stack):
    path, _ = save(stack)
    content, rng = victim(path).read_bytes(), np.random.default_rng(0)
    for _ in range(12):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(0, min(len(content), rng.choice([200, 2000, 20_000])), 6)] = rng.integers(0, 256, 6)
        victim(path).write_bytes(damaged.tobytes())
        assert "σ = nan" not in cli("info", path, status=[0, 2])
