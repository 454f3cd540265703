"""Each ordinary mistake is named, and correct input draws no warning."""

import re

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from hypothesis import given, strategies as st

import sphmexhat as smh
from scripts.validate_checks import (
    DATA,
    MISTAKES,
    POLARISED,
    correct_runs,
    masks,
    mistaken_runs,
    named,
    warnings_of,
)
from sphmexhat._estimators.checks import check_theory
from tests.reference import synfast, synfast_iqu

pytestmark = pytest.mark.usefixtures("quick_errors")
NSIDE, FWHM = 64, 2 * u.deg
BEAM = hp.gauss_beam(FWHM.to_value(u.rad), 3 * NSIDE - 1)
MASK = smh.masks.latitude_cut(NSIDE, "15deg") & smh.masks.random_sources(NSIDE, 40, "2deg")
TAPER = hp.smoothing(MASK * 1.0, fwhm=np.radians(6)).clip(0)


@pytest.fixture(scope="module")
def smooth(cl):
    return synfast(cl, NSIDE, 3, BEAM * smh.pixel_window(NSIDE))


def said(*arguments, **options):
    """All the warnings of a measurement."""
    return warnings_of(smh.sky_spectrum, *arguments, **options)[1]


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"([\d.e+-]+)"), text)[1])


def to_dl(cl):
    return cl * np.arange(cl.size) * np.arange(1, cl.size + 1) / (2 * np.pi)


@pytest.mark.parametrize("stated", [None, "1.5deg", "2.5deg"])
def test_a_wrong_beam_is_named_with_the_width_that_fits(cl, smooth, stated):
    (text,) = said(smooth, MASK, theory=cl, fwhm=stated)
    # The narrowest scale is measured to 2%, and there ln(power) falls by 1.2 as FWHM^2: so 1%.
    assert number("FWHM about #arcmin", text) == pytest.approx(120, rel=0.04)
    assert "noise" not in text


def test_undeclared_noise_is_named_with_its_variance(cl, smooth, rng):
    noisy = smooth + rng.normal(0, 30, smooth.size)
    (text,) = said(noisy, MASK, theory=cl, fwhm=FWHM)
    assert number("variance about # a pixel", text) == pytest.approx(900, rel=0.15)
    assert not said(noisy, MASK, theory=cl, fwhm=FWHM, noise=900)
    assert "too much is subtracted" in said(noisy, MASK, theory=cl, fwhm=FWHM, noise=1800)[0]


def test_a_wrong_theory_or_pixel_window_is_named(cl, smooth):
    def one(sky=smooth, theory=cl, fwhm=FWHM, **options):
        (text,) = said(sky, MASK, theory=theory, fwhm=fwhm, **options)
        return text

    assert "looks like D_l" in one(theory=to_dl(cl))
    assert "dimensionless" in one(theory=cl / 2.7255e6**2)
    assert "already carries the beam" in one(theory=hp.anafast(smooth))
    assert "pixwin=False" in one(synfast(cl, NSIDE, 3), fwhm=None, sigma=[0.8, 1, 2] * u.deg)
    assert "no one mistake" in one(theory=cl * (1 + 3 * (np.abs(np.arange(cl.size) - 20) < 8)))
    stated = one(smooth * 1e-6 * u.K)
    assert 'theory="planck"' in stated and "unit=" not in stated
    assert not said(smooth * 1e-6 * u.K, MASK, theory="planck", fwhm=FWHM)


@given(st.sampled_from([-6, -3, 0, 3]), st.booleans(), st.booleans())
def test_mistakes_made_together_are_each_named(cl, smooth, decades, is_dl, has_beam):
    options = {"theory": to_dl(cl) if is_dl else cl, "fwhm": FWHM if has_beam else None}
    text = " ".join(said(smooth * 10.0**decades, **options))
    found = ["probably in" in text, "looks like D_l" in text, "a beam of" in text]
    assert found == [bool(decades), is_dl, not has_beam]


def test_only_another_unit_or_a_dl_is_refused(cl, smooth):
    est = smh.SkyEstimator(MASK)
    found, model = est(smooth), est.pipeline.model(cl)
    for wrong in (model * 1e12, to_dl(model)):
        with pytest.raises(smh.InputError, match="times the theory"):
            check_theory(est.pipeline, found.cl, found.error, wrong, refuse=True)
    with pytest.warns(smh.SphmexhatWarning, match="simulations rest: a beam"):
        assert check_theory(est.pipeline, found.cl, found.error, model, refuse=True).is_usable


def test_a_map_that_was_masked_beforehand_is_noticed(smooth, rng):
    def text(*arguments, **options):
        return " ".join(said(*arguments, sigma="3deg", **options))

    share = number("exactly 0 in #%", text(smooth * MASK))
    assert share == pytest.approx(100 - 100 * MASK.mean(), abs=2)  # 4 errors of a sample of 8000
    assert "exactly -5" in text(smooth * MASK - 5)
    assert "exactly 0" in text(smooth * (rng.random(smooth.size) < 0.9))
    assert "exactly 0" in text((smooth + 1e4) * MASK)
    assert text(smooth, other=smooth * MASK).startswith("other is exactly 0")
    assert "unweighted map" in text(smooth * TAPER, TAPER)
    assert "smoothed mask" in text(smooth * hp.smoothing(MASK * 1.0, fwhm=np.radians(4)))
    assert not text(smooth * MASK, MASK) + text(smooth, TAPER) + text(smooth.round(-1))
    z = hp.pix2vec(NSIDE, np.arange(smooth.size))[2]
    assert not text((1 - z**2) ** 10 * np.cos(20 * hp.pix2ang(NSIDE, np.arange(z.size))[1]))
    for mean in (0.02, 1, 100):
        counts = rng.poisson(mean, smooth.size)
        assert not text(counts) + text(counts * rng.random(counts.size))


@pytest.mark.parametrize("weights", [MASK * 1.0, TAPER], ids=["sharp", "tapered"])
def test_a_mask_in_the_other_order_is_noticed_once(smooth, weights, tmp_path):
    nested = hp.reorder(weights, r2n=True)
    hp.write_map(path := tmp_path / "mislabelled.fits", nested)
    for mask in (nested, path, smh.read_mask(path)):
        (text,) = said(smooth, mask, sigma="3deg")
        assert "the mask is taken as RING but looks NESTED" in text
    (text,) = said(hp.reorder(smooth, r2n=True), weights, sigma="3deg", nest=True)
    assert "the mask is taken as NESTED but looks RING" in text
    assert not said(hp.reorder(smooth, r2n=True), nested, sigma="3deg", nest=True)


def test_an_inverted_mask_is_noticed_once(smooth):
    for mask in (~MASK, 1 - TAPER, ~smh.masks.random_sources(NSIDE, 200, "2deg")):
        (text,) = said(smooth, mask, sigma="3deg")
        assert "inverted" in text


@pytest.mark.parametrize("kind", DATA[:4])
def test_correct_runs_draw_no_warning(kind):
    for name, mask in masks(32).items():
        assert not any(correct_runs(mask, 32, kind, range(2))), name


@pytest.mark.parametrize(("kind", "count", "bands"), [("1/f noise", 40, 6), ("noisy IQU", 3, None)])
def test_correct_bands_and_polarisation_draw_no_warning(kind, count, bands):
    assert not any(correct_runs(masks(16)["the paper's"], 16, kind, range(count), bands))


def test_a_porous_mask_that_turns_e_into_b_draws_no_warning():
    assert not any(correct_runs(masks(32)["half the pixels"], 32, "IQU", range(4)))


@pytest.mark.parametrize("mistake", MISTAKES)
def test_no_other_cause_than_the_true_one_is_named(mistake):
    texts = list(mistaken_runs(mistake, range(2)))
    assert all(texts)
    if mistake == "no noise":  # at this nside, a narrower beam would raise the power as noise does
        assert all("do not tell which" in text and not named(text) for text in texts)
    else:
        assert [named(text) for text in texts] == [{MISTAKES[mistake]}] * 2


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_what_was_given_for_a_variance_is_named(cl, sky, rng, scale):
    estimator, sigma = smh.SkyEstimator(nside=32), 50 * scale
    noisy = scale * sky + rng.normal(0, sigma, sky.size)
    for stated, words in ((sigma, "standard deviation"), (sigma**-2, "inverse variance")):
        (text,) = warnings_of(estimator, noisy, noise=stated, theory=cl * scale**2)[1]
        assert words in text and "beam" not in text


def test_noise_that_was_not_stated_is_never_said_to_be_too_high():
    for text in mistaken_runs("no beam", range(5), ell=[5, 10, 20, 30]):
        assert "beam" in text and "noise" not in text


def test_the_polarised_spectrum_that_is_off_is_named():
    estimator = smh.PolEstimator(nside=32, pixwin=False, ell=[8, 16, 30, 45])
    iqu = synfast_iqu(POLARISED, 32, 4)

    def one(factors, theory=POLARISED, **options):
        (text,) = warnings_of(estimator, iqu * np.c_[factors], theory=theory, **options)[1]
        return text

    assert re.search("in EE .* a factor of", text := one([1, 2, 2])) and "TT" not in text
    assert re.search("in TT .* a factor of", text := one([2, 1, 1])) and "EE" not in text
    assert re.search("in TE is -.* both Q and U", one([1, -1, -1]))
    assert "one sign of U" in one([1, 1, -1], other=iqu)
    bumpy = POLARISED[1] * (1 + 0.4 * np.sin(np.arange(POLARISED[1].size) / 8))
    assert named(one([1, 1, -1], [POLARISED[0], bumpy, *POLARISED[2:]])) == {"sign"}
    flipped = iqu * [[1], [1], [-1]]
    assert not warnings_of(
        smh.pol_spectra, flipped, theory=POLARISED, pixwin=False, convention="iau"
    )[1]


def test_mistakes_with_smica(data):
    sky = hp.read_map(data / "healpix/map_smica_nside_128.fits")
    mask = hp.read_map(data / "healpix/com_mask_cutoff_0.9_nside_128.fits")
    assert not said(sky, mask, theory="planck", fwhm="1deg", unit="uK")
    (text,) = said(sky, mask, theory="planck", unit="uK")
    assert "l = 176" in text and number("is # times", text) == pytest.approx(0.25, abs=0.01)
    assert number("FWHM about #arcmin", text) == pytest.approx(60, rel=0.02)
    assert "exactly 0" in said(sky * mask)[0]
    assert "looks NESTED" in said(sky, hp.reorder(mask, r2n=True))[0]
    assert "inverted" in said(sky, 1 - mask)[0]
