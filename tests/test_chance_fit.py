"""Templates that a steep sky resembles by chance."""

import numpy as np
import pytest

import sphmexhat as smh
from tests.checks import assert_mean, assert_variance, porous, powers
from tests.reference import synfast

pytestmark = porous

STEEP, SHALLOW = (np.append([0, 0], np.arange(2.0, 48) ** slope) for slope in (-4, -2))
TEMPLATE, MASK = synfast(SHALLOW, 16, 1000), smh.masks.latitude_cut(16, "15deg")
SKIES = [synfast(STEEP, 16, seed) for seed in range(300)]
OPTIONS = {"ell": [14, 22], "pixwin": False}


@pytest.fixture(scope="module")
def est():
    return smh.SkyEstimator(MASK, templates=[TEMPLATE], **OPTIONS)


def test_what_they_add_is_the_power_of_the_fitted_template(est):
    kept = TEMPLATE[MASK] - TEMPLATE[MASK].mean()
    sizes = np.array([sky[MASK] @ kept / (kept @ kept) for sky in SKIES])
    own = powers(smh.SkyEstimator(MASK, **OPTIONS), [TEMPLATE])
    assert_mean(sizes[:, None] ** 2 * own, est.pipeline.chance_fit(STEEP[None, None]))


def test_it_is_not_blamed_on_the_theory(est):
    for sky in SKIES[:60]:  # a warning is an error here
        assert est(sky, theory=STEEP).meta["errors_from"] == "theory"


def test_without_a_theory_it_is_warned_of(est):
    with pytest.warns(smh.SphmexhatWarning, match="by chance.*give a theory"):
        est(SKIES[0])
    est(synfast(SHALLOW, 16, 0))


def test_it_is_in_the_errors_of_a_cross_spectrum():
    patch = smh.masks.disc(16, (0, 40), "60deg")
    est = smh.SkyEstimator(patch, templates=[TEMPLATE], **OPTIONS)
    variances = [est(sky, other=sky, theory=STEEP).error ** 2 for sky in SKIES[:10]]
    assert_variance(powers(est, SKIES), np.mean(variances, axis=0))
