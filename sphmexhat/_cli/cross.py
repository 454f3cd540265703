"""The command for many maps with one covariance. It returns the results to print."""

from argparse import Namespace
from itertools import combinations_with_replacement
from typing import Any

from .._base.errors import InputError
from .._estimators.sky.cross import CrossEstimator, for_splits
from .._io.output import check_output
from .._results.cross import new_names
from .fields_file import FieldsFile
from .shared import bands_in, fitted, only_with, picked


def _theory(args: Namespace, names: dict[str, str]) -> Any:
    """By pair of the `new_names`, so that it says nothing of the splits' own, noisy spectra."""
    only_with(args, not args.theory, "no --theory", "pair_theory")
    by_pair = {(a, b): path for a, b, path in args.pair_theory or ()}
    if len(by_pair) < len(args.pair_theory or ()):
        raise InputError("--pair-theory names a pair twice: give each pair one theory")
    only_with(args, args.theory or by_pair or args.fit != "amplitude", "--theory", "fit")
    pairs = combinations_with_replacement(dict.fromkeys(names.values()), 2)
    return dict.fromkeys(pairs, args.theory) if args.theory else by_pair or None


def cross(args: Namespace) -> list[Any]:
    only_with(args, args.bands, "--bands", "pure_b")
    file = FieldsFile(args.fields)
    # As arguments, they are also kept from the results that are saved beside the output.
    args.inputs = [*file.inputs, *(path for *_, path in args.pair_theory or ())]
    for path in filter(None, (args.output, args.plot)):
        check_output(path, overwrite=args.overwrite, inputs=args.inputs)
    groups = {name: splits for name, *splits in args.combine or ()}
    if len(groups) < len(args.combine or ()):
        raise InputError("--combine names a group twice: list all its splits at once")
    theory = _theory(args, new_names(list(file.tables), groups))
    fields = file.fields(args.pure_b)
    if args.pure_b and not any(field.pure_b for field in fields.values()):
        raise InputError("--pure-b needs a field with Q and U: leave it out")
    options = picked(args, "sigma", "ell", "epsilon", "threads", "progress")
    estimator = CrossEstimator(fields, bands=bands_in(args.bands), **options)
    result = estimator(theory=for_splits(theory, groups), **picked(args, "debias", "exact_errors"))
    result = result.combine(groups) if groups else result
    result = result.select(args.spectra, lmin=args.lmin, lmax=args.lmax)
    return [result, *fitted(args, estimator, result, theory)]
