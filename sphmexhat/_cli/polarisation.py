"""The sky's commands with --pol. Each returns the results to print."""

from argparse import Namespace
from typing import Any

from .._base.errors import InputError
from .._estimators.sky.noise import holds_each_variance
from .._estimators.sky.polarised import PolEstimator, pol_one_off
from .._io.maps.stokes import Stokes, read_stokes
from .._io.spectra import load_spectra
from .._studies.anafast import polarised_with_anafast
from . import many
from .shared import fitted, only_with
from .sky_files import given_noise, read_flagged

_NOISES = ("pol_noise", "pol_noise_cl", "cross_pol_noise", "cross_pol_noise_cl")
_SCALAR_ONLY = ("cross_nside", "beam_column", "theory_column", "theory_observed")


def check_flags(args: Namespace) -> None:
    only_with(args, args.pol, "--pol", "pol_mask", "purity", "pure_b", "convention", *_NOISES)
    only_with(args, args.bands, "--bands", "pure_b")
    only_with(args, args.pure_b, "--pure-b", "pure_b_theory")
    only_with(args, not args.pol, "one scalar map, not --pol", *_SCALAR_ONLY)
    if args.pol and args.engine != "fast":
        raise InputError("the healpy engine is for one scalar map: leave out --engine")


def _stokes(args: Namespace, paths: list[str], prefix: str, unit: str | None) -> Stokes:
    reading = {name: getattr(args, prefix + name) for name in ("column", "hdu", "frame")}
    ordering = getattr(args, f"{prefix}ordering")
    nest = None if ordering is None else ordering == "nested"
    return read_stokes(paths[0] if len(paths) == 1 else paths, nest=nest, unit=unit, **reading)


def _noise(args: Namespace, prefix: str) -> Any:
    flags = vars(args)
    found = {
        key: given_noise(flags.get(prefix + name), flags.get(f"{prefix}{name}_cl"), key == "P")
        for key, name in (("T", "noise"), ("P", "pol_noise"))
    }
    if found["P"] is None and holds_each_variance(found["T"]):
        return found["T"]
    return {key: noise for key, noise in found.items() if noise is not None} or None


def _theory(args: Namespace) -> Any:
    only_with(args, args.theory, "--theory", "theory_kind", "theory_interpolate")
    return args.theory and load_spectra(
        args.theory, args.theory_kind, None, args.theory_interpolate
    )


def _mask(args: Namespace, nside: int | None) -> Any:
    """The path alone, unless flags say how to read it: it may have a column for each field."""
    flagged = any(
        getattr(args, f"mask_{x}") is not None
        for x in ("column", "hdu", "ordering", "frame", "nside")
    )
    return read_flagged(args, args.mask, "mask_", nside=nside) if flagged else args.mask


def _options(args: Namespace, options: dict[str, Any]) -> dict[str, Any]:
    del options["engine"]
    if args.pure_b:
        options["pure_b"] = args.pure_b_theory or True
    beam = args.beam if args.beam_hdu is None else f"{args.beam}[{args.beam_hdu}]"
    return options | {"beam": beam, "pol_mask": args.pol_mask, "purity": args.purity or 0}


def inputs(args: Namespace, options: dict[str, Any]) -> tuple[Stokes, Any, dict[str, Any]]:
    """The maps, the mask and the options of `pol_spectra`, from those of a scalar estimator."""
    only_with(args, False, "one scalar map, not --pol", "nside")
    only_with(args, args.cross, "--cross", "cross_fwhm", "cross_beam", "cross_noise", *_NOISES[2:])
    stokes, theory = _stokes(args, [args.map, *args.more], "", args.map_unit), _theory(args)
    options = _options(args, options) | {
        "convention": args.convention,
        "theory": theory,
        "debias": args.debias,
        "noise": _noise(args, ""),
        "other": args.cross and _stokes(args, [args.cross], "cross_", args.cross_unit),
        "other_fwhm": args.cross_fwhm,
        "other_beam": args.cross_beam,
        "other_noise": _noise(args, "cross_"),
    }
    return stokes, _mask(args, stokes.q.nside), options


def spectra(args: Namespace, options: dict[str, Any]) -> list[Any]:
    """`options` are those that a scalar map would have."""
    names = many.several_maps(args)
    stokes, mask, options = inputs(args, options | {"exact_errors": args.exact_errors})
    if names is not None:
        return many.polarised_spectra(args, names, stokes, mask, options)
    if args.anafast or args.anafast_cl:
        estimator, result = polarised_with_anafast(stokes, mask, options, args.anafast_cl)
    else:
        estimator, stokes, call = pol_one_off(stokes, mask, options)
        result = estimator(stokes, **call)  # type: ignore[arg-type]
    return [result, *fitted(args, estimator, result, options["theory"])]


def simulation(args: Namespace, options: dict[str, Any], run: dict[str, Any]) -> list[Any]:
    theory, options = _theory(args), _options(args, options)
    if options["unit"] is None and (unit := next(iter(theory.values())).unit) is not None:
        options["unit"] = unit**0.5
    estimator = PolEstimator(_mask(args, args.nside), nside=args.nside, **options)
    return [estimator.simulate(theory, args.count, noise=_noise(args, ""), **run)]
