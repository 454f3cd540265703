"""Whatever a program could do with the second release, it still can, and its files still serve.

The powers of plain filters must repeat. What rests on a model of the errors or on random probes
has room for corrections: half an error bar on a value, and `error_factor` on an error.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from tests import pins, released_2

pytestmark = [
    pytest.mark.filterwarnings("ignore::sphmexhat.SphmexhatWarning"),
    pytest.mark.usefixtures("quick_errors"),  # the release did not correct its quick errors
]
FOLDER = Path(__file__).parent / "formats" / "release-2"
PINS = json.loads((FOLDER / "pins.json").read_text())
FILES = sorted(path.name for path in FOLDER.iterdir() if path.stem in PINS["results"])

LABELS = ("sigma", "k", "ell", "edges", "unit", "names", "axis", "failures")
VALUES = ("power", "cl", "theory", "noise", "asymmetry", "template_coefficients")
OF_STUDIES = ("map", "mean_field", "dipole", "simulated", "simulated_dipole", "asymmetry", "p")


def error_factor(name):
    return 2 if "cross" in name or "bands" in name else 1.15


def assert_errors(found, pinned, factor, path=""):
    ratio = np.divide(found, pinned)
    assert ((ratio > 1 / factor) & (ratio < factor)).all(), (path, ratio)


def assert_within(found, pinned, allowed, path=""):
    assert (np.abs(np.subtract(found, pinned)) <= allowed).all(), (path, found, pinned)


def assert_repeats(found, pinned, path, rtol=1e-7):
    if np.asarray(pinned).dtype.kind == "f":
        largest = np.abs(np.nan_to_num(pinned)).max(initial=0)
        assert_allclose(found, pinned, rtol, 0.01 * rtol * largest, err_msg=path)
    else:
        assert found == pinned, path


def attributes(result, name):
    """Yields each pinned path, with its value now and then. A `meta` may only gain keys."""
    found = pins.contents(result)
    for path, pinned in PINS["results"][name].items():
        assert path in found, path
        if path.endswith(".meta"):
            assert not set(pinned) - set(found[path]), path
        else:
            assert np.shape(found[path]) == np.shape(pinned), path
            yield path, found[path], pinned


@pytest.mark.parametrize("name", released_2.RESULTS)
def test_results_are_those_of_the_release(name):
    then = PINS["results"][name]
    for path, found, pinned in attributes(released_2.result(name), name):
        owner, _, last = path.rpartition(".")
        if last in LABELS or (last in OF_STUDIES and ".simulated" in then):
            assert_repeats(found, pinned, path)
        elif last in ("error", "errors"):
            assert_errors(found, pinned, error_factor(name), path)
        elif last == "parameters":
            assert_within(found, pinned, 0.5 * np.array(then[".errors"]), path)
        elif "simulation" in name:  # the draws themselves may change
            if last in ("theory", "expected"):
                assert_within(found, pinned, 0.5 * np.array(then[f"{owner}.error"]), path)
        elif last in VALUES and ("bands" in name or "debiased" in name):
            error = np.array(then[f"{owner}.error"])
            assert_within(found, pinned, 0.5 * error, path)
        elif last in VALUES:
            assert_repeats(found, pinned, path)


@pytest.mark.parametrize("file", FILES)
def test_what_the_release_wrote_opens_whole(file, tmp_path):
    result, name = smh.read_result(FOLDER / file), Path(file).stem
    result.write(tmp_path / file)
    for one in (result, smh.read_result(tmp_path / file)):
        assert repr(one)
        for path, found, pinned in attributes(one, name):
            if path.endswith("error_fsky"):  # it is not saved, but worked out from a model
                assert_errors(found, pinned, error_factor(name), path)
            else:
                assert_repeats(found, pinned, path, 1e-8)


@pytest.mark.parametrize("file", [file for file in FILES if Path(file).stem in PINS["again"]])
def test_what_the_release_wrote_is_debiased_and_fitted(file):
    saved, pinned = smh.read_result(FOLDER / file), PINS["again"][name := Path(file).stem]
    est = released_2.est(pinned["estimator"])
    model = released_2.CLS if name.startswith("pol") else released_2.CL
    fit, (amplitude, error) = est.fit(saved, model), pinned["amplitude"]
    # The release weighted a cross-spectrum by errors that were not its own.
    assert_within(fit.parameters[0], amplitude, (1 if "cross" in name else 0.5) * error)
    assert_errors(fit.errors[0], error, error_factor(name))
    if "debiased" in pinned:
        found, (power, error) = est.debias(saved, model), pinned["debiased"]
        found = getattr(found, "joint", found)
        assert_within(found.power, power, 0.5 * np.array(error))
        assert_errors(found.error, error, error_factor(name))


@pytest.mark.parametrize("name", released_2.RUNS)
def test_a_checkpoint_of_the_release_resumes(name, tmp_path):
    path = Path(shutil.copy(FOLDER / f"checkpoint-{name}.json", tmp_path))
    pinned, before = PINS["runs"][name], path.read_bytes()
    found = released_2.RUNS[name](pinned["count"], checkpoint=path)
    if "error" not in pinned:
        assert_repeats(found.simulated, pinned["rows"], name)
    else:
        allowed = (0.5 if "bands" in name else 1e-6) * np.array(pinned["error"])
        assert_within(getattr(found, "joint", found).power, pinned["rows"], allowed)
    # Nothing is done again, but for the simulated bands that the release kept uncalibrated.
    assert (path.read_bytes() == before) != (name == "bands-simulation")
    released_2.RUNS[name](pinned["count"] + 1, checkpoint=path)
    assert len(path.read_bytes()) > len(before)


def test_every_name_argument_and_default_is_still_there():
    found = pins.interface()
    assert not set(PINS["interface"]) - set(found)
    for name, then in PINS["interface"].items():
        if then is not None:
            now = found[name]
            assert now["positional"][: len(then["positional"])] == then["positional"], name
            assert set(then["keywords"]) <= set(now["keywords"]), name
            assert set(now["required"]) <= set(then["required"]), name
            assert then["defaults"].items() <= now["defaults"].items(), name


def test_every_flag_is_still_there():
    found = pins.flags()
    assert not set(PINS["flags"]) - set(found)
    for flag, then in PINS["flags"].items():
        now = found[flag]
        wider = {None: ("?", "+", "*"), 0: ("?", "*"), "+": ("*",), "?": ("*",)}
        assert now["nargs"] in (then["nargs"], *wider.get(then["nargs"], ())), flag
        assert not now["choices"] or set(then["choices"]) <= set(now["choices"]), flag
