"""Whatever a program could do with release 0.1.0, it still can."""

import inspect
import json
from functools import reduce
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from sphmexhat._cli import build_parser
from tests import released

FORMATS = Path(__file__).parent / "formats"
PINS = json.loads((FORMATS / "released-0.1.0.json").read_text())


@pytest.mark.filterwarnings("ignore::sphmexhat.SphmexhatWarning")
@pytest.mark.parametrize("part", ["sky", "grid", "series"])
def test_results_are_those_of_the_release(part, quick_errors):
    # The release's windows were good to 0.3% for a CMB-like spectrum, and ours are as good: 1.5%
    # is 3.5 standard errors of their difference.
    for found, pinned, rtol in zip(
        getattr(released, part)(), PINS[part], (1e-7, 0.015), strict=True
    ):
        assert found.keys() == pinned.keys()
        for name, values in found.items():
            values, then = np.array(values, float), np.array(pinned[name], float)
            if name in ("cross theory", "cross", "periodic"):
                # The release's errors took both maps to have one spectrum, whatever their units.
                # Ours rest on each map's own, which for a theory moves them by up to 4%.
                assert_allclose(values[2], then[2], 0.04 if "theory" in name else 0.002)
                values[2] = then[2]
            assert_allclose(values, then, rtol, 1e-14, err_msg=name)


def test_every_name_and_argument_is_still_there():
    for name, arguments in PINS["interface"].items():
        *path, last = name.split(".")
        owner = reduce(getattr, path, smh)
        if arguments is None:
            assert hasattr(owner, last) or last in owner.__dataclass_fields__, name
            continue
        now = inspect.signature(getattr(owner, last)).parameters
        assert list(now)[: len(arguments["positional"])] == arguments["positional"], name
        assert set(arguments["keywords"]) <= set(now), name


def test_every_flag_is_still_there():
    commands = build_parser()._subparsers._group_actions[0].choices
    for command, flags in PINS["flags"].items():
        assert set(flags) <= set(commands[command]._option_string_actions), command


@pytest.mark.parametrize("ending", ["ecsv", "fits", "json"])
def test_a_spectrum_of_format_1_is_refitted(cl, ending):
    est = smh.SkyEstimator(smh.masks.latitude_cut(8, "20deg"), sigma=[10, 20] * u.deg, unit="uK")
    fit = est.fit(smh.Spectrum.read(FORMATS / f"spectrum-1.{ending}"), cl)
    amplitude, error = PINS["refit"]
    assert abs(fit.parameters[0] - amplitude) < 0.15 * error  # the windows' own error
