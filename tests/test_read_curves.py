"""Light curves as missions publish them, with their flags, limits and good times."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh

TIME = np.arange(8.0)
FLUX = 10 + TIME % 3
chosen = pytest.mark.filterwarnings("ignore:.*reading columns")


@pytest.fixture
def text(tmp_path):
    def write(*lines, name="curve.txt"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return write


def write_fits(folder, columns, gti=None, gti_header=(), primary=(), **header):
    hdus = [fits.PrimaryHDU(header=fits.Header(dict(primary))), fits.table_to_hdu(Table(columns))]
    hdus[1].header.update(header)
    if gti is not None:
        meta = {"EXTNAME": "GTI", **dict(gti_header)}
        hdus.append(fits.table_to_hdu(Table(rows=gti, names=("START", "STOP"), meta=meta)))
    fits.HDUList(hdus).writeto(folder / "curve.fits", overwrite=True)
    return folder / "curve.fits"


def gaps(path, count, **options):
    """The rows that are left out, which a warning must count, and an option must keep."""
    with pytest.warns(smh.SphmexhatWarning, match=rf"{count} of \d+ rows are left out"):
        flux = smh.read_light_curve(path, **options).flux
    assert np.isfinite(smh.read_light_curve(path, keep_flagged=True, **options).flux).all()
    return np.flatnonzero(np.isnan(flux)).tolist()


@chosen
@pytest.mark.parametrize(
    ("telescope", "flux", "flag", "bad"),
    [
        ("Kepler", "PDCSAP_FLUX", "SAP_QUALITY", [1, 3]),
        ("TESS", "PDCSAP_FLUX", "QUALITY", [1, 2]),
        ("TESS", "KSPSAP_FLUX", "QUALITY", [1, 2, 3]),
        ("other", "FLUX", "QUALITY", [1, 2, 3]),
    ],
)
def test_quality_bits_mean_what_each_mission_says(tmp_path, telescope, flux, flag, bad):
    columns = {"TIME": TIME, "SAP_FLUX": 2 * FLUX, "SAP_FLUX_ERR": FLUX, flux: FLUX}
    columns |= {flux + "_ERR": FLUX / 9, flag: [0, 32, 128, 256, 0, 0, 0, 0]}
    path = write_fits(tmp_path, columns, primary={"TELESCOP": telescope}, TUNIT1="BJD - 2400000")
    assert gaps(path, len(bad)) == bad
    time, *found = smh.read_light_curve(path, keep_flagged=True)
    assert time.unit == u.day
    assert_array_equal(found, [FLUX, FLUX / 9])


SURVEYS = {
    "ZTF": (
        "oid,expid,hjd,mjd,mag,magerr,catflags,filtercode",
        *(f"7,1,2.5,{t},15.{t},0.1,{flags},zg" for t, flags in enumerate((0, 32768, 0))),
        "8,1,2.5,3,14,0.1,0,zr",
    ),
    "ASAS-SN": (
        "HJD,UT Date,Camera,FWHM,Limit,mag,mag_err,flux(mJy),flux_err,Filter",
        "0,2017-09-03.97,be,1.7,15.5,15.0,0.1,4.4,0.4,zg",
        "1,2017-09-04.97,be,1.7,14.8,>14.8,99.990,4.0,0.9,zg",
        "2,2017-09-05.97,bf,1.7,15.5,15.2,0.1,4.1,0.4,zg",
        "3,2017-09-06.97,bf,1.7,15.5,14.0,0.1,4.1,0.4,V",
    ),
    "ATLAS": (
        "###MJD m dm uJy duJy F err chi/N x y",
        *(f"{t} 15.{t} 0.1 360{t} 30 zg {t % 2} 1.1 53.1 81.4" for t in range(3)),
        "3 14 0.1 3700 30 o 0 1.1 53.1 81.4",
    ),
    "AAVSO": (
        "JD,Magnitude,Uncertainty,HQuncertainty,Band,Validation Flag,HJD,Star Name",
        *(f"{t},{m},0.1,,zg,Z,,SS CYG" for t, m in enumerate(("15.0", "<12.8", "15.2:"))),
        "3,14,,,Vis.,V,,SS CYG",
    ),
}


@chosen
@pytest.mark.parametrize("survey", SURVEYS)
def test_surveys_need_only_a_band(text, survey):
    with pytest.raises(smh.InputError, match="--band"):
        smh.read_light_curve(path := text(*SURVEYS[survey]))
    assert gaps(path, 1, band="zg") == gaps(path, 1, band="zg", magnitudes=True) == [1]
    time, mag, error = smh.read_light_curve(path, band="zg", magnitudes=True, keep_flagged=True)
    assert_array_equal(time, [0, 1, 2] * u.day)
    assert_array_equal([mag[::2], error[::2]], [[15, 15.2], [0.1, 0.1]])
    with pytest.raises(smh.InputError, match=r"no band 'i': choose from .*zg"):
        smh.read_light_curve(path, band="i")


def test_bands_and_flags_on_the_command_line(text, cli, rng):
    time, flux, flags = np.arange(200), rng.normal(size=200), np.arange(200) % 50 == 2
    rows = zip(time, flux + 99 * flags, 32768 * flags, "gr" * 100, strict=True)
    path = text("mjd flux catflags band", *(" ".join(map(str, row)) for row in rows))
    common = ("series", path, "--band", "g", "--no-error", "--k", 0.02, "-o")
    assert "4 of 100 rows are left out" in cli(*common, "good.json")[1]
    cli(*common, "all.json", "--keep-flagged")
    for name, values in (("good", np.where(flags, np.nan, flux)), ("all", flux + 99 * flags)):
        direct = smh.series_spectrum(time[::2], values[::2], k=0.02)
        assert smh.Spectrum.read(f"{name}.json").power == pytest.approx(direct.power)


def test_a_choice_of_columns_is_announced(text):
    with pytest.warns(smh.SphmexhatWarning, match="reading columns MJD, uJy, duJy, and not m"):
        curve = smh.read_light_curve(text(*SURVEYS["ATLAS"]), band="o")
    assert (curve.flux, curve.error) == (3700 * u.uJy, 30 * u.uJy)


def test_an_error_belongs_to_its_own_column(text):
    path = text("time rate1 error1 rate2 error2 hardness", "1 2 3 4 5 6", "2 2 3 4 5 6")
    assert_array_equal(smh.read_light_curve(path, flux="rate2").error, 5)
    with pytest.warns(smh.SphmexhatWarning, match="no error column"):
        assert smh.read_light_curve(path, flux="hardness").error is None


def test_visual_estimates_have_no_errors(text):
    with pytest.warns(smh.SphmexhatWarning, match="every error is missing"):
        curve = smh.read_light_curve(text(*SURVEYS["AAVSO"]), band="Vis.", time="JD")
    assert curve.flux == 14 and curve.error is None


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("mag", "99.99 0.1"),
        ("mag", "100 100"),
        ("mag", "18 99.9"),
        ("mag", "18 9.999"),
        ("flux", "-999 0.1"),
        ("flux", "10 -99"),
        ("flux", "<7 0.1"),
    ],
)
def test_placeholders(text, name, row):
    rows = [f"{t} {f} 0.1" for t, f in zip(TIME, FLUX, strict=True)]
    assert gaps(text(f"time {name} error", *rows, f"9 {row}"), 1) == [8]


def test_nines_among_their_like_are_data(text):
    path = text("time flux error", "1 100.2 9.5", "2 99.99 9.99", "3 99 10.4", "4 101 9.7")
    assert np.isfinite(smh.read_light_curve(path).flux).all()
    assert smh.read_light_curve(text("time counts", "1 99", "2 0", "3 2")).flux[0] == 99


def test_a_quality_that_is_no_flag_is_not_obeyed(text):
    with pytest.warns(smh.SphmexhatWarning, match="meaning of column quality"):
        curve = smh.read_light_curve(text("t flux err quality", "1 2 1 3", "2 4 1 5"))
    assert_array_equal(curve.flux, [2, 4])


@pytest.mark.parametrize(
    ("columns", "header"), [(("X", "Y"), {}), (("PI",), {}), (("GRADE",), {"EXTNAME": "EVENTS"})]
)
def test_event_lists_are_refused(tmp_path, columns, header):
    with pytest.raises(smh.InputError, match="event list"):
        smh.read_light_curve(
            write_fits(tmp_path, dict.fromkeys(("TIME", *columns), TIME), **header)
        )


@pytest.mark.filterwarnings("ignore:.*rows are left out")
@given(
    st.lists(st.tuples(st.integers(0, 7), st.integers(1, 3)), min_size=1, max_size=4),
    st.sampled_from([0, 3e8]),
    st.sampled_from([0, 0.5, 1]),
)
def test_bins_outside_the_good_times_are_gaps(tmp_path_factory, spans, zero, place):
    gti = [(zero + start, zero + start + length) for start, length in spans]
    columns = {"TIME": TIME + place, "RATE": FLUX, "ERROR": FLUX}
    path = write_fits(
        tmp_path_factory.mktemp("gti"), columns, gti, TIMEDEL=1, TIMEZERO=zero, TIMEPIXR=place
    )
    good = [any(start <= t < start + length for start, length in spans) for t in TIME]
    assert_array_equal(np.isfinite(smh.read_light_curve(path).flux), good)


def test_good_times_on_another_clock_are_announced(tmp_path):
    path = write_fits(tmp_path, {"TIME": TIME, "RATE": FLUX}, [(100.0, 200.0)])
    with pytest.warns(smh.SphmexhatWarning, match="no bin lies within"):
        assert_array_equal(smh.read_light_curve(path).flux, FLUX)


def test_counts_in_uneven_bins_without_errors(tmp_path):
    widths = 1 + TIME % 2
    path = write_fits(tmp_path, {"TIME": 3 * TIME, "TIMEDEL": widths, "COUNTS": 50 * widths})
    with pytest.warns(smh.SphmexhatWarning, match="roots of its counts"):
        _, flux, error = smh.read_light_curve(path)
    assert_allclose([flux, error], [np.full(8, 100), 100 / np.sqrt(50 * widths)])


def test_even_bins_need_no_time_column(tmp_path):
    header = {"TIMEDEL": 0.5, "TIMEZERI": 900, "TIMEZERF": 0.25, "TIMEUNIT": "d"}
    path = write_fits(tmp_path, {"RATE": FLUX, "ERROR": FLUX / 9}, [(900.0, 903.5)], **header)
    assert gaps(path, 1) == [7]
    assert_array_equal(
        smh.read_light_curve(path, keep_flagged=True).time, (900.25 + TIME / 2) * u.d
    )


@pytest.mark.filterwarnings("ignore:.*READ commands")
@pytest.mark.parametrize(
    "lines",
    [
        ("READ SERR 1 2 3", "0 5 2 0.1-", " 7 0.2", "1 5 3 -", "0.1 8 0.2"),
        (
            "@plot.pco",
            "read serr 1 2",
            "R X 0 100",
            "LA X Time s",
            "0 5 2 0.1",
            "1 5 3 0.1",
            "plot",
        ),
        ("! READ SERR 1", "READ SERR 2", "0 2 0.1 7 7", "1 3 0.1 7 7 ! the last -"),
        ("#READ TERR 2", "0,2,0.1,-0.1", "1,3,0.1,-0.1"),
    ],
)
def test_qdp_syntax(text, lines):
    assert_array_equal(smh.read_light_curve(text(*lines)), [[0, 1], [2, 3], [0.1, 0.1]])


@pytest.mark.parametrize("name", ["curve.ecsv", "curve.fits"])
def test_astropy_times_keep_their_precision(tmp_path, name):
    times = Time(59000, format="mjd") + 1e-4 * TIME * u.s
    Table({"time": times, "flux": FLUX}).write(tmp_path / name)
    found = smh.read_light_curve(tmp_path / name).time
    assert_allclose((found - 59000 * u.day).to_value(u.s), 1e-4 * TIME, atol=2e-6)


@pytest.mark.parametrize("form", ["votable", "ascii.ipac", "ascii.mrt", "ascii.ecsv"])
def test_astropy_formats(tmp_path, form):
    flux = MaskedColumn(FLUX, unit="mJy", mask=TIME == 2)
    Table({"time": TIME * u.d, "flux": flux}).write(tmp_path / "curve.txt", format=form)
    curve = smh.read_light_curve(tmp_path / "curve.txt")
    assert_array_equal(curve.time, TIME * u.d)
    assert_array_equal(curve.flux, flux.filled(np.nan).quantity)


def test_a_votable_that_points_elsewhere_is_refused(text):
    with pytest.raises(smh.InputError, match="data elsewhere"):
        smh.read_light_curve(text('<VOTABLE><STREAM href="rows.fits"/></VOTABLE>'))


def test_headers_that_lack_or_split_a_name(text):
    for path in (
        text('"time","flux"', '"1",5,7', '"2",6,8', name="r.csv"),
        text("# UT Date Camera time flux", "a b 5 7", "a b 6 8", name="words.txt"),
    ):
        assert_array_equal(smh.read_light_curve(path, error=False)[:2], [[5, 6], [7, 8]])
    assert_array_equal(smh.read_light_curve(text("# time and flux", "5 7 1", "6 8 1")).flux, [7, 8])


def test_a_doubtful_comment_is_announced_or_obeyed(text):
    with pytest.warns(smh.SphmexhatWarning, match="taken for a title"):
        curve = smh.read_light_curve(text("# Observed X-ray flux", "5 7 1", "6 8 1"))
    assert_array_equal(curve.flux, [7, 8])
    curve = smh.read_light_curve(text("# day flux err sky", "5 7 1 3", "6 8 2 3"), time=0)
    assert_array_equal(curve, [[5, 6], [7, 8], [1, 2]])


def test_fractional_rms_needs_a_mean(rng):
    time, flux = np.arange(400.0), rng.normal(size=400)
    with pytest.raises(smh.InputError, match="consistent with zero"):
        smh.series_spectrum(time, flux - flux.mean() + 0.05, k=0.05, norm="fractional-rms")
    found = smh.series_spectrum(time, flux - flux.mean() + 0.5, k=0.05, norm="fractional-rms")
    assert found.power == pytest.approx(8 * smh.series_spectrum(time, flux, k=0.05).power)


@chosen
def test_kepler(data):
    path = data / "lightcurves/kplr010666592-2009131110544_slc.fits"
    rows, curve = fits.getdata(path), smh.read_light_curve(path)
    good = np.isfinite(rows["PDCSAP_FLUX"]) & (rows["SAP_QUALITY"] & 36 == 0)
    assert curve.time.unit == u.day and curve.flux.unit == u.electron / u.s
    assert_array_equal(curve.flux.value, np.where(good, rows["PDCSAP_FLUX"], np.nan))


@pytest.mark.parametrize(
    "lines",
    [
        ("READ SERR 1 2", "!Time Error Rate Error", "0 8 2 0.1", "1 8 3 0.1"),
        ("READ SERR 1 2", "!Time Rate Counts Sigma", "0 8 2 0.1", "1 8 3 0.1"),
        ("Time Error Rate Error", "0 8 2 0.1", "1 8 3 0.1"),
        ("READ SERR 2", "0,2,0.1 ! dawn, or so", "1,3,0.1"),
        ("t,flux,err", "0,2,0.1 # dawn", "1,3,0.1"),
        ("READ SERR 2", "0 2 0.1", "NO NO NO", "1 3 0.1"),
        ("t,flux,err,,,,", "0,2,0.1,,,,", "1,3,0.1,,,,"),
        ("t,flux,err", "0,2,0.1,,", "1,3,0.1,,"),
        ("t t flux err", "0 2 0.1", "1 3 0.1"),
    ],
)
def test_untidy_headers_and_comments(text, lines):
    assert_array_equal(smh.read_light_curve(text(*lines)), [[0, 1], [2, 3], [0.1, 0.1]])


def test_a_chosen_name_that_repeats_is_announced(text):
    with pytest.warns(smh.SphmexhatWarning, match="columns 1 and 2 are named V"):
        assert smh.read_light_curve(text("t V V", "1 2 3"), flux="V", error=False).flux == 2


def test_differences_below_the_reference_are_negative(text):
    path = text("jd;magpsf;sigmapsf;magnr;isdiffpos", "1;18,9;0,1;16,4;t", "2;18,9;0,1;16,4;f")
    with pytest.warns(smh.SphmexhatWarning, match="signed fluxes"):
        _, flux, error = smh.read_light_curve(path)
    assert_allclose([flux.to_value(u.uJy), error.value], [[100, -100], [9.2103] * 2], rtol=1e-4)
    with pytest.warns(smh.SphmexhatWarning, match="magnr, is added"):
        _, mag, error = smh.read_light_curve(path, magnitudes=True)
    assert_allclose([mag, error], [16.4 - 2.5 * np.log10([1.1, 0.9]), [0.1 / 11, 0.1 / 9]])


def test_dead_time_that_is_not_applied(tmp_path):
    live = 1 - TIME / 10
    columns = {"TIME": TIME, "RATE": 5 * live, "ERROR": live, "DEADC": live}
    with pytest.warns(smh.SphmexhatWarning, match="divided by DEADC"):
        _, flux, error = smh.read_light_curve(write_fits(tmp_path, columns, DEADAPP=False))
    assert_allclose([flux / 5, error], 1)
    assert_allclose(smh.read_light_curve(write_fits(tmp_path, columns, DEADAPP=True)).error, live)


def test_discrepant_observations_in_either_code(text):
    rows = (f"{t},9,0.1,{flag}" for t, flag in enumerate("GDPTV"))
    assert gaps(text("JD,Magnitude,Uncertainty,Validation Flag", *rows), 2) == [1, 3]


def test_a_qdp_file_may_mix_commas_and_blanks(tmp_path):
    (path := tmp_path / "a.qdp").write_text("READ SERR 2\n1, 10 1 ! a, b\n2 11,1\n3,12,1!c\n")
    assert np.array(smh.read_light_curve(path)).tolist() == [[1, 2, 3], [10, 11, 12], [1, 1, 1]]


@pytest.mark.parametrize(
    "text",
    [
        "#TYPE=EXTENDED\n#NAME|DATE|MAG|MERR\nX CYG|1.5|9|.1\nY CYG|2.5|12|.1\n",
        "id,mjd,flux,err\na,1,2,.1\nb,1,2,.1\na,2,2,.1\nb,2,2,.1\n",
    ],
)
def test_objects_that_only_the_context_shows_are_not_pooled(tmp_path, text):
    (path := tmp_path / "a.txt").write_text(text)
    with pytest.raises(smh.InputError, match="mixes 2 values"):
        smh.read_light_curve(path)
