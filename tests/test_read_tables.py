"""Text tables, theory spectra, beams, light curves and catalogues."""

import contextlib
import gzip

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh

pytestmark = pytest.mark.usefixtures("quick_errors")

CURVE = [[1.5, 1234.5, 0.25], [2.0, 1.2e43, 0.5], [3.25, -7.0, 1.0]]
PLAIN = "time,flux,error\n1.5,1234.5,0.25\n2,1.2e43,0.5\n3.25,-7,1\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
ELL = np.arange(300)


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def lines(header, *columns):
    return (
        header
        + "\n"
        + "\n".join(" ".join(map(repr, map(float, row))) for row in zip(*columns, strict=True))
    )


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(
            PLAIN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("Étoile à 5 µm\n" + PLAIN).encode("cp1252"),
        gzip.compress(PLAIN.encode()),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        *(PLAIN.replace(",", gap) for gap in (";", "\t", "  ", ", ", " | ", " \t")),
        *(EUROPEAN.replace(";", gap) for gap in (";", "\t", " ")),
        "sep=;\n" + EUROPEAN.replace("1234", "1.234"),
        "NGC 5548, season 3,\n2019\n\n" + PLAIN.upper(),
        "# " + PLAIN.replace("e43", "D+43"),
        PLAIN.replace("1234.5", '"1,234.5"').replace("-7", "\N{MINUS SIGN}7"),
        PLAIN.replace("error\n", "error\nd,Jy,Jy\n"),
        PLAIN.split("\n", 1)[1],
        "# some free text\n" + PLAIN.split("\n", 1)[1].replace(",", " "),
        'name,Flux_err,FLUX,t\n"a, b",0.25,1234.5,1.5\nc,0.5,1.2e43,2\nd,1,-7,3.25\n',
        "name\t" + PLAIN.replace(",", "\t").replace("\n", "\nNGC 4051\t", 3),
        PLAIN.replace(",", "\t").replace("2\t", "2\t\t"),
        "READ TERR 1 2\n1.5 1 -1 1234.5 .3 -.2\n2 1 -1 1.2e43 .5 -.5\n3.25 1 -1 -7 1 -1\n",
    ],
)
def test_ways_of_saving_one_table(file, content):
    assert_array_equal(np.transpose(smh.read_light_curve(file(content))), CURVE)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("just words\n", "no rows of numbers"),
        (PLAIN + "4,5", "line 5: 2 cells"),
        (PLAIN.replace("1.5,1234.5,", "1.5,"), "line 2: 2 cells"),
        (PLAIN.replace("-7", "~7"), "line 4: '~7' is not a number"),
        (PLAIN.replace("1234.5", "12x4"), "line 2: '12x4'"),
        ("time;flux\n1;1,234\n2;5,678\n", "decimals or thousands"),
        ("time,flux\n01/02/2024,1\n02/02/2024,2\n", "no ISO date"),
        (PLAIN.replace("1.5,1234.5,0.25", "1.5"), "line 2: 1 cells"),
        (PLAIN + "Total,1,2", "not data"),
        ("1 2 3 4\n5 6 7 8\n", "--time"),
        ("mjd,mag,band\n1,2,g\n2,3,r\n", "--group-by band"),
        ("READ SERR 2\nSKIP SINGLE\n1 2 3\nNO NO NO\n4 5 0\n", "--group-by block"),
        ("READ SERR 2\n1 2 3\n2 2 3\nNO NO NO\n1 5 1\n", "--group-by block"),
        ("name,jd,mag,merr\nX,1,9,1\nY,2,12,1\nX,3,9,1\n", "2 values of name"),
        (b"\x89PNG\0\1\2" + bytes(range(1, 200)), "not a text"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no error column")
def test_ambiguous_and_broken_tables_are_refused(file, content, words):
    with pytest.raises(ValueError, match=words):
        smh.read_light_curve(file(content))


def test_dates_units_and_missing_values(file):
    text = "Date  Flux (mJy)\n2020-01-01 12:00:00 1\n"
    text += "2020-01-02T06:00:43.2Z NaN\n2020-01-03T00:00-01:30 3\n"
    time, flux, error = smh.read_light_curve(file(text))
    assert_allclose(time.to_value(u.day), [58849.5, 58850.2505, 58851.0625], rtol=1e-14)
    assert_array_equal(flux, [1, np.nan, 3] * u.mJy)
    assert error is None


def test_ogip_and_ecsv(tmp_path):
    table = Table({"TIME": [1, 2, 3] * u.s, "RATE": [4.0, 0, 6] * u.ct / u.s, "ERROR": [1.0, 0, 1]})
    table.write(tmp_path / "a.ecsv")
    assert_array_equal(smh.read_light_curve(tmp_path / "a.ecsv").flux, table["RATE"].quantity)
    table["FRACEXP"] = [1, 0, 0.5]
    gti = fits.table_to_hdu(Table({"START": [0], "STOP": [4]}))
    fits.HDUList([fits.PrimaryHDU(), gti, fits.table_to_hdu(table)]).writeto(tmp_path / "a.lc")
    assert_array_equal(smh.read_light_curve(tmp_path / "a.lc").flux, [4, np.nan, 6] * u.ct / u.s)


def test_counts_are_corrected_for_exposure(tmp_path):
    Table({"TIME": [1, 2], "COUNTS": [8, 3], "EXPOSURE": [40, 10]}).write(tmp_path / "a.fits")
    assert_array_equal(smh.read_light_curve(tmp_path / "a.fits", error=False).flux, [8, 12])


def test_a_bad_cell_spoils_only_its_own_curve(file):
    curves = smh.read_light_curves(file("oid,t,flux,err\na,1,2,1\nb,1,?,1\na,2,3,1\n"), "OID")
    assert_array_equal(curves["a"].flux, [2, 3])
    with pytest.raises(ValueError, match="line 3"):
        curves["b"]


@pytest.mark.parametrize("first", [0, 1, 2])
def test_theory_formats(cl, file, tmp_path, first):
    ell, cl = ELL[first:], cl[:300]
    dl = cl[first:] * ell * (ell + 1) / (2 * np.pi)
    for text in (
        lines("L TT EE", ell, dl, dl / 9),
        lines("# ell EE D_l", ell, dl / 9, dl),
        lines("l C_l", ell[::-1], cl[first:][::-1]),
        lines("# nlmax, ncor, nside = 299 1 128", ell, cl[first:]),
        lines("# dimensionless [l(l+1)/2pi] C_l's\n# 1:l 2:TT", ell, dl / 2.7255e6**2),
        lines("l Cl[K^2]", ell, cl[first:] / 1e12),
    ):
        assert_allclose(smh.read_cl(file(text)), cl, rtol=1e-12)
    for values, kind in ((dl, "D_l"), (cl[first:], "C_l")):
        with pytest.warns(smh.SphmexhatWarning, match=f"taken as {kind}"):
            assert_allclose(smh.read_cl(path := file(lines("", ell, values))), cl)
        assert_allclose(smh.read_cl(path, kind=kind), cl)
    hp.write_cl(tmp_path / "cl.fits", [cl, cl / 9, cl / 99])
    assert_allclose(smh.read_cl(tmp_path / "cl.fits", unit="mK"), cl / 1e6)


def test_binned_and_short_theories_are_never_padded(cl, sky, file):
    binned = file(lines("l Dl", ELL[10::20] + 0.5, np.full(15, 1000)))
    with pytest.raises(ValueError, match=r"binned.*interpolate"):
        smh.read_cl(binned)
    found = smh.read_cl(binned, interpolate=True)
    assert np.isnan(found[2:11]).all() and found[100] == pytest.approx(2000 * np.pi / 10100)
    with pytest.raises(ValueError, match="stops short"):
        smh.sky_spectrum(sky, sigma="8deg", theory=found)
    assert smh.sky_spectrum(sky, sigma="8deg", theory=cl[:40]).theory == pytest.approx(
        smh.sky_spectrum(sky, sigma="8deg", theory=cl).theory
    )
    with pytest.raises(ValueError, match="no temperature column"):
        smh.read_cl(file(lines("l EE BB", ELL, ELL, ELL)))


def test_beam_formats(file, tmp_path):
    beam = hp.gauss_beam(0.01, 299)
    Table({"INT_BEAM": beam}).write(tmp_path / "table.fits")
    fits.writeto(tmp_path / "rows.fits", np.array([beam, beam, beam]))
    fits.writeto(tmp_path / "columns.fits", np.array([beam, beam, beam]).T)
    for path in tmp_path.glob("*.fits"):
        assert_array_equal(smh.read_beam(path), beam)
    for text in (
        lines("", ELL, beam),
        lines("", beam, ELL),
        lines("Bl ell", beam, ELL).replace(" ", ","),
    ):
        assert_array_equal(smh.read_beam(file(text)), beam)
    with pytest.raises(ValueError, match="near 1"):
        smh.read_beam(file(lines("", ELL, 100 * beam)))


def test_catalogues(file):
    where = SkyCoord([10, 250], [-30, 5], unit="deg")
    expected = smh.masks.sources(32, (where.galactic.l, where.galactic.b), [5, 3] * u.deg)
    path = file("Name;RA;Dec;Radius [arcmin]\nM 1;10,0;-30;300\nM 2;250;5;180\n")
    assert_array_equal(smh.masks.sources(32, path), expected)
    with pytest.raises(ValueError, match="does not name its coordinates"):
        smh.masks.sources(32, file("10 20\n30 40\n"), "1deg")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    hp.write_map(
        folder / "map.fits", np.where(ELL[:192] > 9, 1.0, hp.UNSEEN), partial=True, coord="G"
    )
    Table({"UNIQ": [4, 20], "X": [1, 2]}, meta={"ORDERING": "NUNIQ"}).write(folder / "moc.fits")
    Table({"TIME": ELL[:9] * u.s, "RATE": ELL[:9] / 2}).write(folder / "curve.fits")
    Table({"RANGE": [0, 4**28]}, meta={"ORDERING": "RANGE"}).write(folder / "ranges.fits")
    gti = Table({"START": [0.0], "STOP": [4.0]}, meta={"EXTNAME": "GTI"})
    Table({"COUNTS": ELL[:9]}, meta={"TIMEDEL": 1.0}).write(folder / "counts.fits")
    gti.write(folder / "counts.fits", append=True)
    fits.writeto(folder / "image.fits", np.eye(4))
    np.savez(folder / "image.npz", x=np.eye(4))
    spectrum = smh.grid_spectrum(np.eye(9))
    for ending in ("fits", "json", "ecsv"):
        spectrum.write(folder / f"spectrum.{ending}")
    texts = [
        PLAIN,
        EUROPEAN,
        lines("# L TT", ELL[:9], 1 + ELL[:9] / 9),
        "ra,dec,date\n1,2,2020-01-01\n",
        "ra,dec\n01:02:03,-04:05:06\n",
        "READ SERR 2\n1 2 -\n3\n4 <5 99.99\n",
        "mjd,mag,magerr,catflags\n1,2,3,0\n4,5,6,1\n",
    ]
    return folder, [path.read_bytes() for path in sorted(folder.iterdir())] + [
        t.encode() for t in texts
    ]


READERS = (
    smh.read_map,
    smh.read_mask,
    smh.read_cl,
    smh.read_beam,
    smh.read_image,
    smh.read_light_curve,
    smh.Spectrum.read,
    lambda path: smh.masks.sources(2, path, "1deg"),
)


@pytest.mark.filterwarnings("ignore::sphmexhat.SphmexhatWarning")
@settings(max_examples=300)
@given(seed=st.integers(0, 2**32))
def test_damaged_files_give_a_result_or_our_error(samples, seed):
    rng, (folder, contents) = np.random.default_rng(seed), samples
    content = bytearray(contents[rng.integers(len(contents))])
    for _ in range(rng.integers(1, 5)):
        at = rng.choice([i for i, byte in enumerate(content) if byte != 32] or [0])
        content[at : at + 1] = bytes([rng.choice(list(b'\0\n"#,.-019;eT \xff'))]) * rng.choice(
            [0, 1, 1, 1, 1, 2]
        )
    (path := folder / "damaged").write_bytes(content[: rng.integers(5 * len(content))])
    for reader in READERS:
        with contextlib.suppress(smh.InputError):
            assert reader(path) is not None
