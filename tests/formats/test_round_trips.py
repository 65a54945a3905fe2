"""Whatever a format's own library can write comes back as it went in. Hypothesis draws the same cases each time."""

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import example, given, settings
from hypothesis import strategies as st

INTEGERS = [sign + str(size) for sign in "ui" for size in (1, 2, 4, 8)]
TYPES, ORDERS = st.sampled_from([*INTEGERS, "f2", "f4", "f8"]), st.sampled_from("<>")
SPANS = st.tuples(*(st.builds(slice, st.integers(0, 4), st.integers(3, 40), st.integers(1, 3)) for _ in range(3)))


def cases(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def values_of(dtype):
    """(11, 18, 21), over the type's whole range."""
    rng, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "f":
        return (1000 * rng.normal(size=(11, 18, 21))).astype(dtype)
    limits = np.iinfo(dtype)
    return rng.integers(limits.min, limits.max, (11, 18, 21), dtype.newbyteorder("="), endpoint=True).astype(dtype)


@pytest.fixture(scope="module")
def comes_back(read, tmp_path_factory):
    def check(name, write, values, spans):
        path = tmp_path_factory.mktemp("case") / name
        write(path)
        frames = read(path, axes="theta:y:x").frames
        np.testing.assert_array_equal(frames[:], values)
        np.testing.assert_array_equal(frames[spans], values[spans])

    return check


TIFF_LAYOUTS = [
    {},
    {"rowsperstrip": 5},
    {"tile": (16, 16)},
    {"tile": (16, 16, 16), "volumetric": True},
    {"metadata": None},
]
WHOLE = np.s_[:, :, :]


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "deflate", "zstd", "packbits"])
@cases(12)
@given(TYPES, ORDERS, st.booleans(), st.booleans(), st.sampled_from(TIFF_LAYOUTS), SPANS)
@example("f4", ">", True, False, {}, WHOLE)
@example("f8", "<", False, False, {}, WHOLE)
@example("i1", "<", False, False, {}, WHOLE)
@example("i2", ">", False, False, {}, WHOLE)
@example("i4", ">", False, False, {}, WHOLE)
def test_tiff(comes_back, compression, dtype, order, predictor, big, layout, spans):
    predictor = predictor and compression not in (None, "packbits") and dtype not in ("u8", "i8")
    options = {"byteorder": order, "compression": compression, "predictor": predictor, "bigtiff": big, **layout}
    values = values_of(dtype)
    comes_back("a.tif", lambda path: tifffile.imwrite(path, values, photometric="minisblack", **options), values, spans)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("compression", ["lzma", "png", "jpeg2000", "jpegxl", "lerc"])
def test_tiff_with_a_rarer_codec(comes_back, compression, dtype):
    values = values_of(dtype)
    comes_back("a.tif", lambda path: tifffile.imwrite(path, values, compression=compression), values, WHOLE)


FILTERS = [hdf5plugin.Blosc(), hdf5plugin.Blosc2(), hdf5plugin.Zstd(), hdf5plugin.LZ4(), hdf5plugin.BZip2()]
FILTERS += [hdf5plugin.Bitshuffle(), {"compression": "gzip", "shuffle": True}, {"compression": "lzf"}]


@pytest.mark.parametrize("packing", [{}, {"fletcher32": True}, *FILTERS])
@cases(10)
@given(TYPES, ORDERS, st.sampled_from([None, (1, 18, 21), (11, 1, 21), (4, 5, 6)]), st.booleans(), SPANS)
def test_hdf5(comes_back, packing, dtype, order, chunks, latest, spans):
    def write(path):
        with h5py.File(path, "w", libver="latest" if latest else None) as file:
            file.create_dataset("exchange/data", data=values, chunks=chunks, **packing)

    values = values_of(order + dtype)
    comes_back("a.h5", write, values, spans)


@pytest.mark.parametrize("compression", [None, "gzip", "bzip2"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", "f2", "f4"])
def test_mrc(comes_back, dtype, order, compression):
    def write(path):
        mrcfile.new(path, values, compression).close()

    values = values_of(order + dtype) // 8
    comes_back(
        {None: "a.mrc", "gzip": "a.mrc.gz", "bzip2": "a.mrc.bz2"}[compression], write, values, np.s_[1::3, 2:, :9]
    )


@cases(60)
@given(TYPES, ORDERS, st.sampled_from("CF"), st.sampled_from([np.save, np.savez, np.savez_compressed]), SPANS)
def test_numpy(comes_back, dtype, order, layout, save, spans):
    values = np.asarray(values_of(order + dtype), order=layout)
    comes_back("a.npy" if save is np.save else "a.npz", lambda path: save(path, values), values, spans)


@cases(40)
@given(TYPES, ORDERS, st.booleans(), st.booleans(), SPANS)
def test_matlab(comes_back, dtype, order, packed, nested, spans):
    values = values_of(order + dtype)
    variables = {"scan": {"data": values} if nested else values}
    comes_back("a.mat", lambda path: scipy.io.savemat(path, variables, do_compression=packed), values, spans)


@cases(25)
@given(TYPES, ORDERS, st.sampled_from([2, 3]), st.sampled_from([None, "zstd", "blosc", "gzip"]), st.booleans(), SPANS)
def test_zarr(comes_back, dtype, order, version, codec, other_layout, spans):
    zarr, values = pytest.importorskip("zarr"), values_of(order + dtype)
    if version == 2:
        options = {"compressors": codec and {"id": codec}, "order": "F" if other_layout else "C"}
    else:
        codecs = {"zstd": zarr.codecs.ZstdCodec, "blosc": zarr.codecs.BloscCodec, "gzip": zarr.codecs.GzipCodec}
        options = {"compressors": codec and codecs[codec](), "shards": (12, 18, 21) if other_layout else None}
    options |= {"data": values, "zarr_format": version, "chunks": (6, 9, 21)}
    comes_back("a.zarr", lambda path: zarr.create_array(path, **options), values, spans)
