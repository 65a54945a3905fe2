"""Cut and corrupt files of the formats that are parsed here give an InputError or a sound scan, in little memory."""

import gzip
import os
import tracemalloc

import numpy as np
import pytest
import scipy.io

from tomokit import InputError
from tomokit.reading import ReadOptions, load_angles

ROUNDS = int(os.environ.get("TOMOKIT_MUTATIONS", "30"))
TILTS = np.linspace(-39, 39, 40)
EXTREMES = [b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\x80", b"\0\0\0\0", b"9e99", b"-1  ", b"nan ", b"\n[]\n"]
KINDS = ["old FEI", "FEI2", "SERI", "gzip", "v5", "v7", "npy", "csv", "tlt", "mdoc", "nikon", "skyscan"]
KINDS += ["waygate", "txrm"]


def mutations(content, seed):
    """Each with whether it was only cut. Most changes fall near the start, where the headers are."""
    rng = np.random.default_rng(seed)
    for _ in range(ROUNDS):
        place = int(rng.integers(min(len(content), rng.choice([32, 256, 2048, len(content)]))))
        word = place // 4 * 4
        yield [
            (content[: rng.integers(len(content))], True),
            (content[:place] + rng.bytes(3) + content[place + 3 :], False),
            (content[:word] + EXTREMES[rng.integers(len(EXTREMES))] + content[word + 4 :], False),
            (content[:place] + content[place + int(rng.integers(1, 40)) :], False),
            (content[:place] + b"99999999" + content[place:], False),
        ][rng.integers(5)]


@pytest.fixture(params=KINDS)
def original(request, tmp_path, stack, write_tilt_series, mdoc_text, write_laboratory_scan, write_zeiss):
    kind, path = request.param, tmp_path / f"a.{request.param}"
    if kind == "txrm":
        pytest.importorskip("olefile")
        frames = np.tile(stack[:4], (1, 4, 4))
        return write_zeiss(path, frames, TILTS[:4], ReferenceData__Image=frames[0])
    if kind in ("nikon", "skyscan", "waygate"):
        return write_laboratory_scan(tmp_path, stack[:4], kind)
    if kind in ("v5", "v7"):
        scipy.io.savemat(path, {"scan": {"data": stack, "theta": TILTS}}, appendmat=False, do_compression=kind == "v7")
    elif kind == "npy":
        np.save(path, stack)
    elif kind in ("csv", "tlt"):
        np.savetxt(path, stack[:, 0] if kind == "csv" else TILTS, delimiter=",")
    else:
        mrc = write_tilt_series(tmp_path / "a.mrc", stack, TILTS, kind if kind in KINDS[:3] else "SERI")
        path = {"gzip": tmp_path / "a.mrc.gz", "mdoc": path}.get(kind, mrc)
        if path != mrc:
            path.write_bytes(gzip.compress(mrc.read_bytes(), mtime=0) if kind == "gzip" else mdoc_text(TILTS).encode())
    return path


def test_a_header_that_promises_gigabytes_allocates_none(tmp_path, read, stack, write_tilt_series):
    content = write_tilt_series(tmp_path / "a.mrc", stack, TILTS, "SERI").read_bytes()
    (tmp_path / "a.mrc.gz").write_bytes(gzip.compress((10**6).to_bytes(4, "little") + content[4:]))
    (tmp_path / "a.npy").write_bytes(b"\x93NUMPY\2\0" + (10**9).to_bytes(4, "little") + bytes(100))
    tracemalloc.start()
    try:
        for name in "a.mrc.gz", "a.npy":
            with pytest.raises(InputError):
                read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("original", ["txrm", "waygate"], indirect=True)
def test_a_damaged_scanners_file_gets_one_message(original, cli):
    content, refused = original.read_bytes(), 0
    # A compound file has its directory and its table of sectors at the end.
    from_the_end = (damaged[::-1] for damaged, _ in mutations(content[::-1], 2) if len(damaged) == len(content))
    for damaged in (*(damaged for damaged, _ in mutations(content, 1)), *from_the_end):
        original.write_bytes(damaged)
        refused += "Error:" in cli("convert", original, "-o", "out.h5", "--force", status=[0, 2])
    assert refused


def test_mutated_files(original, read, registry):
    def values():
        if original.suffix in (".tlt", ".mdoc"):
            return load_angles(original, ReadOptions(), registry)[0]
        scan = read(original, axes="theta:x" if original.suffix == ".csv" else "theta:y:x")
        assert all(0 < length < np.inf for length in (scan.pixel_size, scan.source_distance) if length is not None)
        return scan.frames[:]

    wanted, refused = values(), 0
    tracemalloc.start()
    try:
        for content, cut in mutations(original.read_bytes(), 0):
            original.write_bytes(content)
            try:
                found = values()
            except InputError:
                refused += 1
                continue
            # A list in text that is cut looks whole, and its last number may have lost digits.
            if cut and original.suffix in (".csv", ".tlt", ".mdoc"):
                np.testing.assert_array_equal(found[:-1], wanted[: len(found) - 1])
            elif cut:
                np.testing.assert_array_equal(found, wanted)
        assert refused and tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
