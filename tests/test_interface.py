"""The public functions show their options, and their examples run."""

import ast
import doctest
import inspect
from pathlib import Path

import pytest

import sphmexhat as smh
from tests.checks import porous

PUBLIC = {name: getattr(smh, name) for name in smh.__all__ if name != "masks"}
PUBLIC |= {f"masks.{name}": getattr(smh.masks, name) for name in smh.masks.__all__}
FUNCTIONS = {name: item for name, item in PUBLIC.items() if inspect.isfunction(item)}
MAIN = [name for name in PUBLIC if name.endswith(("_spectrum", "_spectra", "Estimator", "spheres"))]


@porous
@pytest.mark.usefixtures("quick_errors")
@pytest.mark.parametrize("name", [n for n, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")])
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert not doctest.DocTestRunner().run(example).failed


def test_main_functions_have_examples_and_describe_every_option():
    for name in set(MAIN) - {"Hemispheres"}:
        text = PUBLIC[name].__doc__
        assert ">>>" in text and "\n{" not in text, name
        for parameter in inspect.signature(PUBLIC[name]).parameters.values():
            assert parameter.kind != parameter.KEYWORD_ONLY or parameter.name in text, name


def test_options_are_spelt_out_and_a_typo_is_blamed_on_the_function_called(sky):
    for name, function in FUNCTIONS.items():
        for parameter in inspect.signature(function).parameters.values():
            assert parameter.kind != parameter.VAR_KEYWORD, name
    with pytest.raises(TypeError, match=r"^sky_spectrum\(\) got an unexpected keyword .*'fhwm'"):
        smh.sky_spectrum(sky, fhwm="1deg")


@pytest.mark.parametrize(
    ("estimator", "functions"),
    [
        ("SkyEstimator", ["sky_spectrum", "compare_anafast", "hemispheres", "region_spectra"]),
        ("GridEstimator", ["grid_spectrum", "counts_spectrum"]),
        ("SeriesEstimator", ["series_spectrum", "series_spectra"]),
    ],
)
def test_functions_take_their_estimators_options_with_the_same_defaults(estimator, functions):
    def options(function):
        parameters = inspect.signature(function).parameters.values()
        return {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}

    wanted = options(PUBLIC[estimator]) | options(PUBLIC[estimator].__call__)
    for name in ("cache", "shape", "exact_errors"):
        wanted.pop(name, None)
    for name in functions:
        assert wanted.items() <= options(PUBLIC[name]).items(), name


def test_only_figures_are_imported_inside_functions():
    for path in Path(smh.__file__).parent.rglob("*.py"):
        functions = (
            n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.FunctionDef)
        )
        for node in (inner for function in functions for inner in ast.walk(function)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None) or node.names[0].name
                assert module.startswith(("_plot", "matplotlib", "mpl_toolkits")), (path, module)
