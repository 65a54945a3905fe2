"""Angles, distributions and config files as people save them."""

import h5py
import numpy as np
import pytest

from tomokit import InputError
from tomokit.reading import ReadOptions, read_angles, read_config, read_pmf, read_table

DEGREES = [0, 12.5, 101.25, -170.5]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "file.txt").write_bytes(text.encode(encoding))
        return tmp_path / "file.txt"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "0\n12.5\n101.25\n-170.5",
        "0, 12.5, 101.25, -170.5\n",
        "```\n0\n１２．５\n101.25\n-170.5\n```",
        "1;0\n2;12,500\n3;101,250\n4;-170,500",
        "[0 12.5 101.25 -170.5]",
        "0\r12,5\r101,25\r−170,5\r",
        "0,0;12,5;101,25;-170,5;",
        "Scan 3, second try\n\nangle\n0°\n12.5°\n101.25°\n-170.5°\n\n",
        "# by hand\n0 # first\n% then\n1.25D1\n101.25 // odd\n-170.5",
        "sep=;\r\nNr;Winkel (Grad);\r\n1;0;\r\n2;12,5;\r\n;;\r\n3;101,25;\r\n4;-170,5;\r\n",
        'index,theta\n0,"0"\n1,"12,5"\n2,"101,25"\n3,"-170,5"',
        "0\t0\n1\t12.5\n2\t101.25\n3\t-170.5",
        "projection,angle_degrees,uncertainty_degrees\n0,0,1\n1,12.5,1\n2,101.25,nan\n3,-170.5,1",
        "file,angle\na.tif,0\nb.tif,12.5\nc.tif,101.25\nd.tif,-170.5",
        "0,a.tif,angle: 0\n1,b.tif,angle: 12.5\n2,c.tif,angle: 101.25\n3,d.tif,angle: -170.5",
        "n;what\n1;Winkel = 0°\n2;Winkel = 12,5°\n3;Winkel = 101,25°\n4;Winkel = -170,5°",
        "t=3 theta: 0\nt=4 theta: 12.5\nt=9 theta: 101.25\nt=11 theta: -170.5",
    ],
)
def test_angles_in_any_dialect(text, saved):
    np.testing.assert_allclose(read_angles(saved(text)), np.radians(DEGREES))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding(encoding, saved):
    np.testing.assert_allclose(read_angles(saved("Größe (°)\n1\n2.5\n", encoding)), np.radians([1, 2.5]))
    assert read_config(saved("# Größe\r\n[run]\r\nseed = 3\r\n", encoding)) == {"run": {"seed": 3}}


def test_the_unit_of_angles(saved):
    np.testing.assert_allclose(read_angles(saved("1.83\n4.1\n8.11")), [1.83, 4.1, 8.11])
    np.testing.assert_allclose(read_angles(saved("# radians\n0\n200.1")), [0, 200.1])
    np.testing.assert_allclose(read_angles(saved("# A 180° scan in 2 deg steps\n0\n3.1")), [0, 3.1])
    np.testing.assert_allclose(read_angles(saved("error,angle\nrad,deg\n0.1,0\n0.1,3.1")), np.radians([0, 3.1]))
    np.testing.assert_allclose(read_angles(saved("0\n20.13\n59.02")), np.radians([0, 20.13, 59.02]))
    with pytest.raises(InputError, match="angle_unit=degrees"):
        read_angles(saved("0.1\n30.3"))
    np.testing.assert_allclose(read_angles(saved("0.1\n30.3"), ReadOptions(angle_unit="radians")), [0.1, 30.3])


def test_angles_from_binary_files(tmp_path):
    np.save(tmp_path / "a.npy", DEGREES)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/theta"], file["other"] = DEGREES, np.radians(DEGREES)
    np.savez(tmp_path / "a.npz", sinogram=np.eye(4), theta=DEGREES)
    with pytest.raises(InputError, match="no numeric array 'other'"):
        read_angles(f"{tmp_path}/a.npz:other")
    for name in ("a.npy", "a.npz:theta", "a.h5", "a.h5:/other"):
        np.testing.assert_allclose(read_angles(f"{tmp_path}/{name}"), np.radians(DEGREES))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,10\n1,25\n2,170", "decimal=point"),
        ("1,500\t2\n3\t4,250", "decimals or thousands"),
        ("1,5;2.25\n3,5;4", "line 1"),
        ("1 2 3\n4 5\n6 7 8", "line 2 has 2"),
        ("1\n2\nthree\n4", "line 3"),
        ("1O.5\n2\n3", "line 1"),
        ("index,angle\n0,about 5\n1,7\n2,9", "line 2"),
        ("index,angle\n0,\n1,\n2,", "only under 'index'"),
        ("frame,remark\n0,a 5\n1,b 7\n2,c 9", "only under 'frame'"),
        ("1,angle: 5\n2,angle: five\n3,angle: 7\n4,angle: 8\n5,angle: 9", "line 2"),
        ("projection,time(s)\n1,0\n2,0.7", "only under 'time"),
        ("just words", "no table"),
        ("5 1.5\n3 2.5", "2 columns"),
        ("", "empty"),
    ],
)
def test_doubt_is_named(text, message, saved):
    with pytest.raises(InputError, match=message):
        read_angles(saved(text))


@pytest.mark.parametrize("text", ["1.234,5;2\n3;4", '"1,234.5",2\n3,4', "1 234,5;2\n3;4", "1'234.5\t2\n3\t4"])
def test_thousands(text, saved):
    np.testing.assert_array_equal(read_table(saved(text)).values, [[1234.5, 2], [3, 4]])


@pytest.mark.parametrize(
    "text",
    [
        "1\n2\n3\n4",
        "10%\n20%\n30%\n40%",
        "angle;p\n0;0,1\n90;0,2\n180;0,3\n270;0,4\n360;0,1",
        "0 1\n1.5708 2\n3.1416 3\n4.7124 4",
        "bin,weight\n0,1\n1,2\n2,3\n3,4",
    ],
)
def test_a_pmf_in_any_dialect(text, saved):
    np.testing.assert_allclose(read_pmf(saved(text)), [0.1, 0.2, 0.3, 0.4])


def test_a_pmf_over_part_of_the_turn_keeps_its_angles(saved):
    pmf = read_pmf(saved("degrees weight\n-30 1\n0 1\n30 2"))
    degrees = (np.arange(len(pmf)) * 360 / len(pmf) + 180) % 360 - 180
    assert pmf @ degrees == pytest.approx(7.5, abs=0.01)
    assert not pmf[np.abs(degrees) > 46].any()
    with pytest.raises(InputError, match="negative"):
        read_pmf(saved("1\n-1"))


def test_config_slips_with_one_meaning_are_forgiven(saved):
    text = 'My settings\n; note\n[prepare]\nsigma = 0,125 ; measured\naxis = -2,5\n[run]\ninput = "a;b.h5";\n'
    assert read_config(saved(text)) == {"prepare": {"sigma": 0.125, "axis": -2.5}, "run": {"input": "a;b.h5"}}
    for line in ("steps = 1,000", "solver = gan", "sigma 0.5"):
        with pytest.raises(InputError, match=line):
            read_config(saved(f"{line}\nseed = 1"))
