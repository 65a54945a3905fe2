"""STAR files, bare stacks, and what is refused."""

import subprocess
import sys

import mrcfile
import numpy as np
import pytest

import tomokit
from tomokit import InputError, testing
from tomokit_filament import Filament
from tomokit_formats.star import Star

FRAMES = np.random.default_rng(0).random((4, 32, 32), np.float32)
STACK = "Class2D/job007/run_it025_classes.mrcs"
ROWS = f"000003@{STACK} 0.5 1\n000001@{STACK} 0.5 1\n"
LOOP = "loop_\n_rlnReferenceImage #1\n_rlnClassDistribution #2\n_rlnOpticsGroup #3\n"
OPTICS = "data_optics\n\nloop_\n_rlnOpticsGroup #1\n_rlnImagePixelSize #2\n1 2.5\n2 1.1\n\n"
LAYOUTS = {
    "selected": (f"# version 30001\n\ndata_\n\n{LOOP}{ROWS}", 3.0),
    "model": (
        f"data_model_general\n\n_rlnNrClasses 2\n_rlnPixelSize 2.5\n\n# version 50001\n\n"
        f"data_model_classes\n\n{LOOP}{ROWS}"
        "\ndata_model_class_1\n\nloop_\n_rlnSpectralIndex #1\n_rlnSsnrMap #2\n0 inf\n1 -nan\n",
        2.5,
    ),
    "optics": (f"{OPTICS}data_particles\n\n{LOOP.replace('ReferenceImage', 'ImageName')}{ROWS}", 2.5),
    "magnification": (
        "data_images\nloop_\n_rlnImageName\n_rlnDetectorPixelSize\n_rlnMagnification\n"
        + ROWS.replace("0.5 1", "5 20000"),
        2.5,
    ),
    "edited": ("\ufeff" + f"data_ # mine\n{LOOP}\n# the best\n{ROWS}".replace("\n", "\r\n\r\n"), 3.0),
}


def write_stack(path, frames, pixel=3.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    with mrcfile.new(path, frames, overwrite=True) as file:
        if frames.ndim == 3:
            file.set_image_stack()
        file.voxel_size = pixel
    return path


@pytest.fixture
def star(tmp_path):
    """Writes a STAR file in a job of a project that is not the current folder."""
    write_stack(tmp_path / STACK, FRAMES)
    (tmp_path / "Select/job008").mkdir(parents=True)

    def write(text):
        (path := tmp_path / "Select/job008/class_averages.star").write_bytes(text.encode())
        return path

    return write


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_listed_images_and_the_pixel_size(star, layout):
    text, pixel = LAYOUTS[layout]
    scan = tomokit.read(star(text))
    np.testing.assert_array_equal(scan.frames[:], FRAMES[[2, 0]])
    assert scan.pixel_size == pytest.approx(pixel * 1e-10, rel=1e-6, abs=0)


def test_a_stack_beside_a_copied_file_is_found(tmp_path):
    write_stack(tmp_path / "run_it025_classes.mrcs", FRAMES)
    (tmp_path / "a.star").write_text(LAYOUTS["selected"][0])
    testing.check_reader(Star, tmp_path / "a.star", FRAMES[[2, 0]])


def test_a_class_with_no_particles_is_empty(star):
    frames = tomokit.read(star(f"data_\n{LOOP}{ROWS.replace('0.5', '0.000000', 1)}")).frames[:]
    assert not frames[0].any() and frames[1].any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"data_\n{LOOP}{ROWS.replace('job007', 'job001')}", "job001.*project folder"),
        (f"data_\n{LOOP}{ROWS.replace('000003', '000005')}", "Row 1 .* images 1 to 4"),
        (f"data_\n{LOOP}{ROWS.replace('0.5', '0,5')}", "_rlnClassDistribution .* must hold numbers"),
        (f"data_\n{LOOP}", "lists no images"),
        (OPTICS, "lists no images.*class_averages.star"),
        (f"{OPTICS}data_particles\n{LOOP}{ROWS.replace(' 1', ' 2', 1)}", "from 1.1 to 2.5 Å"),
        ("no table here\n", "no block"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(star, text, message):
    with pytest.raises(InputError, match=message):
        tomokit.read(star(text))


@pytest.mark.parametrize("shape", [(40, 40), (1, 40, 40), (9, 40, 40), (40, 40, 40), (90, 40, 40), (30, 40, 64)])
def test_a_bare_stack_arrives_unturned(tmp_path, shape, monkeypatch):
    # Stripes along x, for which the usual guess would choose another order of the axes.
    frames = np.broadcast_to(np.random.default_rng(0).random((*shape[:-1], 1), np.float32), shape).copy()

    def look(self, task, monitor):
        raise LookupError(task.scan)

    monkeypatch.setattr(Filament, "run", look)
    with pytest.raises(LookupError) as stop:
        tomokit.reconstruct(write_stack(tmp_path / "classes.mrcs", frames, 2.2), filament=True)
    np.testing.assert_array_equal(stop.value.args[0].frames[:], frames.reshape(-1, *shape[-2:]))
    assert stop.value.args[0].pixel_size == pytest.approx(2.2e-10, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("frames", "pixel", "wishes", "message"),
    [
        (FRAMES, 0, {}, "no pixel size.*--set pixel_size"),
        (0 * FRAMES, 3, {}, "Every class average is empty"),
        (FRAMES[:, :10], 3, {}, "10 × 32 pixels"),
        (FRAMES, 3, {"crossover": 8.0}, "8 Å does not suit a box of 96 Å"),
        (FRAMES, 3, {"classes": 5}, "counts polymorphs"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_cure(tmp_path, frames, pixel, wishes, message):
    with pytest.raises(InputError, match=message):
        tomokit.reconstruct(write_stack(tmp_path / "classes.mrcs", frames, pixel), filament=True, **wishes)


def test_listing_the_parts_loads_neither_pandas_nor_the_method():
    code = "import sys, tomokit_filament; sys.exit(bool({'pandas', 'tomokit_filament.stages'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
