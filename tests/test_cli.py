"""The commands, against the functions that they call."""

import socket
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import porous

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
SKY = ["map.fits", "--mask", "mask.fits", "--sigma", "2deg", "4deg"]
SIGMA = [2, 4] * u.deg


@pytest.fixture(autouse=True)
def files(cli, sky, mask, monkeypatch):
    hp.write_map("map.fits", sky / 1e6, coord="G", column_units="K_CMB")
    hp.write_map("mask.fits", hp.reorder(mask * 1.0, r2n=True), nest=True)
    monkeypatch.setattr(socket, "socket", None)  # nothing here may use the network


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_help_imports_no_science():
    program = "import sys, sphmexhat._cli as c; c.build_parser(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_every_public_name_exists():
    assert all(getattr(smh, name).__doc__ for name in smh.__all__)


def test_demo(cli):
    out, err = cli("demo", "--nside", 64)
    assert len(out.splitlines()) == 6 + 13 and "100%" in err and is_png("sphmexhat-demo.png")
    assert "wrote sphmexhat-demo-2.png" in cli("demo", "--nside", 8, "--quiet")[1]


def test_sky(cli, cl, sky, mask):
    out, _ = cli(
        "sky", *SKY, "--unit", "uK", "--fwhm", "1deg", "--noise", 50, "--theory", "planck",
        "--debias", "--anafast", "--remove-dipole", "--fit", "amplitude", "-o", "out.fits",
        "--plot", "out.png",
    )  # fmt: skip
    options = {"fwhm": "1deg", "noise": 50, "theory": cl, "debias": True, "remove_dipole": True}
    expected, found = (
        smh.compare_anafast(sky, mask, sigma=SIGMA, **options),
        smh.Spectrum.read("out.fits"),
    )
    assert_allclose([found.cl, found.anafast], [expected.cl, expected.anafast])
    assert repr(found) in out and "amplitude" in out and is_png("out.png")
    assert repr(smh.read_result("out-fit.fits")) in out


def test_a_repeated_option_is_announced(cli):
    hp.write_map("all.fits", np.ones(12 * 32**2))
    out, err = cli("sky", *SKY, "--mask", "all.fits", "--unit", "uK", "--unit", "uK")
    assert "--mask is repeated, and only the last is used, all.fits: multiply" in err
    assert "f_sky 1," in out and "--unit" not in err


def test_a_cross_spectrum_begins_with_both_beams_and_units(cli, sky):
    hp.write_map("counts.fits", sky / 1e3, coord="G")
    other = ["--cross", "counts.fits", "--cross-unit", "dimensionless"]
    first = cli("sky", *SKY, *other, "--fwhm", "1deg")[0].splitlines()[0]
    assert "beam 1 deg x 1 deg" in first and "maps in K x pure numbers" in first
    assert "beam 1 deg x none" in cli("sky", *SKY, *other, "--fwhm=1deg", "--cross-fwhm=0deg")[0]


def test_an_input_whose_part_is_named_is_not_overwritten(cli):
    assert (
        "also an input" in cli("sky", "map.fits[1]", "-o", "map.fits", "--overwrite", status=2)[1]
    )


def test_a_result_saved_beside_the_output_replaces_nothing(cli):
    Path("out-fit.json").write_text("precious")
    assert "out-fit-2.json" in cli("sky", *SKY, "--fit", "powerlaw", "-o", "out.json")[1]
    assert Path("out-fit.json").read_text() == "precious"
    assert smh.read_result("out-fit-2.json").names == ("amplitude", "slope")


def test_theory_follows_the_maps_unit_and_crosses_convert(cli, cl, sky, mask):
    np.save("other.npy", sky / 1000)
    other = ["--cross", "other.npy", "--cross-ordering", "ring", "--cross-unit", "mK"]
    cli("sky", *SKY, *other, "--theory", "planck", "-o", "out.json")
    expected, found = (
        smh.sky_spectrum(sky, mask, sigma=SIGMA, theory=cl),
        smh.Spectrum.read("out.json"),
    )
    assert_allclose([found.cl * 1e12, found.theory * 1e12], [expected.cl, expected.theory])


def test_noise_spectrum_from_a_file(cli, sky, mask):
    np.savetxt("nl.txt", np.column_stack([np.arange(99), np.full(99, 0.5)]))
    cli("sky", *SKY, "--unit", "uK", "--noise-cl", "nl.txt", "-o", "out.json")
    assert_allclose(
        smh.Spectrum.read("out.json").cl,
        smh.sky_spectrum(sky, mask, sigma=SIGMA, noise=np.full(96, 0.5)).cl,
    )


def test_hemispheres(cli, sky, mask):
    cli(
        "hemispheres",
        *SKY,
        "--axis",
        30,
        -20,
        "--axis-frame",
        "equatorial",
        "-o",
        "a.ecsv",
        "--plot",
        "a.png",
    )
    expected = smh.hemispheres(sky, mask, sigma=SIGMA, axis=SkyCoord(30, -20, unit="deg").galactic)
    assert_allclose(Table.read("a.ecsv")["asymmetry"], expected.asymmetry)
    out, _ = cli(
        "hemispheres",
        *SKY,
        "--scan",
        "--theory",
        "planck",
        "-n",
        3,
        "-o",
        "b.fits",
        "--plot",
        "b.png",
    )
    assert_allclose(
        Table.read("b.fits")["asymmetry"],
        smh.scan_hemispheres(sky, mask, sigma=SIGMA).best_asymmetry,
    )
    assert Path("b-scan.fits").exists()
    assert "p over all scales" in out and is_png("a.png") and is_png("b.png")
    cli("hemispheres", *SKY, "--regions", "mask.fits", "-o", "c.csv")
    assert_allclose(Table.read("c.csv")["cl"] * 1e12, smh.sky_spectrum(sky, mask, sigma=SIGMA).cl)


def test_simulate(cli, cl, mask):
    out, _ = cli(
        "simulate",
        *SKY[1:],
        "-n",
        3,
        "--noise",
        "300 uK arcmin",
        "--plot",
        "run.png",
        "-o",
        "run.json",
    )
    expected = smh.SkyEstimator(mask, sigma=SIGMA, unit="uK").simulate(cl, 3, noise="300 uK arcmin")
    assert_allclose(smh.Simulation.read("run.json").power, expected.power)
    assert "scatter_over_error" in out and is_png("run.png")


def test_mask(cli):
    cli(
        "mask", "--nside", 16, "--latitude", "10deg", "--disc", 30, -40, "1rad",
        "--random-sources", 9, "--radius", "5deg", "-o", "made.fits.gz",
    )  # fmt: skip
    expected = smh.masks.latitude_cut(16, "10deg") & smh.masks.disc(16, (30, -40), 1 * u.rad)
    assert_array_equal(
        hp.read_map("made.fits.gz"), expected & smh.masks.random_sources(16, 9, "5deg")
    )


def test_grid(cli, rng):
    image, mask = rng.random((30, 40)), rng.random((30, 40)) < 0.9
    np.savez("both.npz", image=image, mask=mask)
    out, _ = cli(
        "grid", "both.npz", "--hdu", "image", "--mask", "both.npz", "--mask-hdu", "mask",
        "--spacing", "1kpc", "2kpc", "--k", 0.05, 0.1, "--slope", -4, "--fit", "powerlaw",
        "-o", "g.json", "--plot", "g.png",
    )  # fmt: skip
    assert_allclose(
        smh.Spectrum.read("g.json").power * 2,
        smh.grid_spectrum(image, mask, k=[0.05, 0.1], spacing=[1, 2]).power,
    )
    assert "slope" in out and is_png("g.png")


def test_series(cli, rng):
    time, flux = np.sort(rng.uniform(0, 100, 200)), rng.normal(5, 1, 200)
    Table({"t": time, "flux": flux, "err": flux / 10, "band": ["g"] * 198 + ["r"] * 2}).write(
        "lc.csv"
    )
    np.savetxt("model.txt", [[1e-4, 1], [1e3, 1]])
    cli(
        "series",
        "lc.csv",
        "--pool",
        "--k",
        0.1,
        "--norm",
        "one-sided",
        "--theory",
        "model.txt",
        "-o",
        "s.json",
    )
    found = smh.Spectrum.read("s.json")
    assert_allclose(
        [found.power, found.theory],
        [2 * smh.series_spectrum(time, flux, flux / 10, k=0.1).power, [1]],
    )
    _, err = cli("series", "lc.csv", "--group-by", "band", "-o", "s.csv", "--plot", "s.png")
    assert "'r' is left out" in err and set(Table.read("s.csv")["group"]) == {"g"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "required"),
        (["sky", "absent.fits"], "does not exist"),
        (["sky", "."], "cannot read"),
        (["sky", "map.fits", "--sigma", "1"], "no angular unit"),
        (["sky", "mask.fits", "--mask", "map.fits"], "swapped"),
        (["sky", "map.fits", "--mask-column", "1"], "needs --mask"),
        (["sky", "map.fits", "--unit", "Jy"], "does not convert"),
        (["sky", "map.fits", "-o", "./map.fits", "--overwrite"], "also an input"),
        (["sky", "map.fits", "-o", "mask.fits"], "--overwrite"),
        (["sky", "absent.fits", "-o", "no/out.ecsv"], "cannot write"),
        (["sky", "absent.fits", "-o", "out.doc"], "no known ending"),
        (["hemispheres", "map.fits", "--axis", "0", "100"], "not a direction"),
        (["hemispheres", "map.fits", "--scan", "--axes", "100"], "12 n^2"),
        (["hemispheres", "map.fits", "--scan", "-n", "10"], "needs --theory"),
        (["simulate"], "nside"),
        (["mask", "--nside", "8", "-o", "m.fits"], "nothing is masked"),
        (["grid", "map.fits"], "a table, not an image"),
        (["series", "map.fits"], "--time"),
    ],
)
def test_bad_input_gives_one_line(cli, words, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out, err = cli(*words, status=2)
    assert message in err and len(err.splitlines()) == 1 and not out
    assert before == {path: path.read_bytes() for path in Path().iterdir()}
