"""Changes to a measurement whose effect is known exactly, and so needs no simulation.

Set SPHMEXHAT_TEST_EFFORT to 10, say, to try ten times as many cases.
"""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from hypothesis import Phase, given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._core.exact_covariance import Effort
from tests.reference import gaussian_field, synfast, synfast_iqu

pytestmark = pytest.mark.filterwarnings("ignore::sphmexhat.SphmexhatWarning")

MASK = smh.masks.latitude_cut(8, "12deg")
CL = np.r_[0, 0, 1 / np.arange(2.0, 24) ** 2]
CLS = {"TT": CL, "EE": 0.5 * CL, "BB": 0.2 * CL, "TE": 0.3 * CL}
FILTERS, BANDS = {"ell": [5, 9], "pixwin": False}, {"bands": [2, 9, 16], "pixwin": False}
TIME = np.sort(np.random.default_rng(0).uniform(0, 80, 80))
HOLE = np.hypot(*np.ogrid[-5:11, -7:9]) > 2.5


def red(k):
    return 0.01 / (k**2 + 0.01)


def iqu(seed):
    return synfast_iqu(list(CLS.values()), 8, seed)


def image(seed):
    return gaussian_field((16, 16), red, np.random.default_rng(seed))


def curve(seed):
    return gaussian_field((640,), red, np.random.default_rng(seed), 1 / 8)[(8 * TIME).astype(int)]


KINDS = {
    "filters": (lambda: smh.SkyEstimator(MASK, **FILTERS), lambda n: synfast(CL, 8, n), CL),
    "bands": (lambda: smh.SkyEstimator(MASK, **BANDS), lambda n: synfast(CL, 8, n), CL),
    "QU filters": (
        lambda: smh.PolEstimator(MASK, stokes="QU", **FILTERS),
        lambda n: iqu(n)[1:],
        {name: CLS[name] for name in ("EE", "BB")},
    ),
    "IQU bands": (lambda: smh.PolEstimator(MASK, **BANDS), iqu, CLS),
    "image": (lambda: smh.GridEstimator(HOLE, k=[0.12, 0.25]), image, red),
    "curve": (lambda: smh.SeriesEstimator(TIME, k=[0.04, 0.1]), curve, red),
}
SCALAR, POLARISED = ["filters", "bands", "image", "curve"], ["QU filters", "IQU bands"]


def tried(count):
    effort = int(os.environ.get("SPHMEXHAT_TEST_EFFORT", "1"))
    return settings(max_examples=count * effort, phases=[Phase.generate])


@cache
def shared(kind):
    return KINDS[kind][0]()


def times(factor, model):
    if isinstance(model, dict):
        return {name: factor * cl for name, cl in model.items()}
    return (lambda k: factor * model(k)) if callable(model) else factor * model


@dataclass(frozen=True)
class Case:
    """A measurement's options. Its two maps differ in sign, in size and in their noise."""

    seed: int
    cross: bool
    theory: bool
    noise: str | None
    errors: str | None

    def arguments(self, kind, first=1.0, second=1.0):
        """Those of the call, with each map multiplied by a factor, which may have a unit."""
        _, draw, model = KINDS[kind]
        a, second = draw(self.seed), second if self.cross else first
        call = {"other": (2 * draw(self.seed + 1) - 3 * a) * second} if self.cross else {}
        if self.noise:
            shape = a.shape[-1:] if isinstance(model, dict) else a.shape
            uneven = np.linspace(0.2, 2, np.prod(shape)).reshape(shape)
            variance = 0.02 * (uneven if self.noise == "uneven" else 1)
            noises = {"noise": variance * first**2, "other_noise": 5 * variance * second**2}
            for name in list(noises)[: 1 + self.cross]:
                call[name] = dict.fromkeys("TP", noises[name]) if "IQU" in kind else noises[name]
        if self.theory:
            call["theory"] = self.model(kind, getattr(first * second, "value", first * second))
        return a * first, call | ({self.errors: True} if self.errors else {})

    def model(self, kind, factor=1.0):
        return times(factor * (-3 if self.cross else 1), KINDS[kind][2])

    def measure(self, kind, *factors):
        data, call = self.arguments(kind, *factors)
        return shared(kind)(data, **call)


# The first case that is tried has the first of each choice.
cases = st.builds(
    Case,
    seed=st.integers(0, 1000),
    cross=st.sampled_from([True, False]),
    theory=st.sampled_from([True, False]),
    noise=st.sampled_from(["uneven", "even", None]),
    errors=st.sampled_from(["debias", "exact_errors", None]),
)
firsts = st.sampled_from([-7.0, 1e-6 * u.K, 3e4, 0.3 * u.uK])
seconds = st.sampled_from([1e-3 * u.MJy / u.sr, -1.0 * u.sr / u.sr, 2e5 * u.kJy / u.sr])
endings = st.sampled_from(["fits", "ecsv", "json"])


def rows(result):
    return getattr(result, "joint", result)


def assert_spectra(found, wanted, factor=1.0, tolerance=1e-5):
    """`found` is `wanted` times a factor, to this share of an error bar."""
    found, wanted = rows(found), rows(wanted)
    error = wanted.error
    assert (error > 0).all()
    assert_allclose(found.power / factor / error, wanted.power / error, 0, tolerance)
    unit = np.outer(error, error)
    assert_allclose(found.covariance / factor**2 / unit, wanted.covariance / unit, 0, tolerance)
    assert_array_equal(found.reliable, wanted.reliable)


def assert_fits(found, wanted, factor=1.0, tolerance=1e-6):
    offsets = (found.parameters / factor - wanted.parameters) / wanted.errors
    assert_allclose(offsets, 0, 0, tolerance)
    assert_allclose(found.errors / abs(factor), wanted.errors, tolerance)
    assert (found.dof, found.errors_used) == (wanted.dof, wanted.errors_used)


def assert_swapped(kind, case, before):
    data, call = case.arguments(kind)
    names = {"noise": "other_noise", "other_noise": "noise"}
    swapped = {names.get(name, name): value for name, value in call.items()} | {"other": data}
    after = rows(shared(kind)(call["other"], **swapped))
    places = [list(before).index(name[::-1]) for name in before] if kind in POLARISED else [0]
    order, before = np.add.outer(2 * np.array(places), [0, 1]).ravel(), rows(before)
    # Windows and exact errors come from random draws, and each map now has the other's. Windows
    # are good to a tenth of an error bar, and each set of errors to 2.5%.
    offsets = (after.power - before.power[order]) / after.error
    assert_allclose(offsets, 0, 0, 0.1 if case.errors == "debias" else 1e-9)
    is_drawn = "exact" in (before.meta["errors"], after.meta["errors"]) or "filters" in kind
    assert_allclose(after.error, before.error[order], 3 * 0.025 * 2**0.5 if is_drawn else 1e-6)


def check_identities(kind, folder, case, first, second, ending):
    est, plain, scaled = shared(kind), case.measure(kind), case.measure(kind, first, second)
    product = u.Quantity(first * (second if case.cross else first))
    assert_spectra(scaled, plain, product.value)
    if case.cross:
        assert_swapped(kind, case, plain)

    scaled.write(path := folder / f"out.{ending}")
    reopened = smh.read_result(path)
    assert_spectra(reopened, scaled, tolerance=1e-12)
    assert rows(reopened).unit == rows(scaled).unit

    # The amplitude takes up the factor, unless the template does. It must for an auto-spectrum with
    # noise, whose errors are carried from those of the template times a power of two.
    size = product.value if case.noise and not case.cross else 1
    fit = est.fit(reopened, case.model(kind, size))
    assert_fits(fit, est.fit(plain, case.model(kind)), product.value / size, 1e-3)


@pytest.mark.parametrize("kind", SCALAR)
@tried(2)
@given(cases, firsts, seconds, endings)
def test_size_sign_unit_order_and_files(kind, tmp_path_factory, case, first, second, ending):
    check_identities(kind, tmp_path_factory.mktemp("saved"), case, first, second, ending)


@pytest.mark.parametrize("kind", POLARISED)
@tried(1)
@given(cases, firsts, seconds, endings)
def test_the_same_with_polarisation(kind, tmp_path_factory, case, first, second, ending):
    check_identities(kind, tmp_path_factory.mktemp("saved"), case, first, second, ending)


@pytest.mark.parametrize("kind", KINDS)
def test_a_second_map_is_converted_to_the_unit_of_the_first(kind):
    case = Case(0, True, True, "uneven", "debias")
    data, call = case.arguments(kind, 1 * u.uK, 1e-3 * u.mK)
    found = shared(kind)(data, **call | {"theory": case.model(kind)})
    assert rows(found).unit == u.uK**2
    assert_spectra(found, case.measure(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_depends_on_no_earlier_call_and_no_executor(kind, monkeypatch):
    """One estimator has done much else. Its copy has done nothing, and takes the other order."""
    few_draws = Effort(first_draws=3, most_draws=3)  # rough errors must repeat as good ones do
    monkeypatch.setattr(Effort, "asked", lambda precision: few_draws)
    used, fresh = shared(kind), pickle.loads(pickle.dumps(shared(kind)))
    case, (_, draw, model) = Case(1, False, True, "uneven", "exact_errors"), KINDS[kind]
    data, call = case.arguments(kind)
    used(draw(2), **call | {"theory": times(1.2, model)})
    spectrum = used(data, **call)
    debiased, fit = used.debias(spectrum, model), used.fit(spectrum, model)
    simulated = rows(used.simulate(model, 3, noise=call["noise"]))

    with ThreadPoolExecutor(2) as pool:
        again = fresh.simulate(model, 3, noise=call["noise"], executor=pool)
        assert_allclose(rows(again).power, simulated.power, 1e-10)
        assert_fits(fresh.fit(spectrum, model), fit)
        assert_spectra(fresh(data, debias=True, **call), debiased, 1, 1e-9)
        assert_spectra(fresh(data, **call), spectrum, 1, 1e-9)
        if hasattr(fresh, "measure_many"):
            many, alone = fresh.measure_many([draw(2), data], executor=pool, **call), rows(spectrum)
            assert_allclose([many.power[1], many.error[1]], [alone.power, alone.error], 1e-9)
