"""Bands with their covariance and windows, in the SACC format that likelihoods read."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .._base.arrays import Array, ratio
from .._base.errors import InputError, import_extra, warn
from .._base.units import parse_unit
from .._geometry.sky import beams
from .._io.results import as_ascii
from .header import describe, meta_of_pair

_FORMAT_VERSION = 1
_MOST_LEAK = 0.1  # of an error bar


class _Side(NamedTuple):
    """One of the two fields of a spectrum."""

    tracer: str
    spin: int
    unit: str | None
    transfer: Array


class _Bands(NamedTuple):
    """One spectrum. Its windows [band, l] are by the letters of the true spectrum."""

    name: str
    sides: list[_Side]
    windows: dict[str, Array]


def _data_type(name: str) -> str:
    return "cl_" + name.lower().replace("t", "0")


def _each_spectrum(joint: Any) -> Iterator[_Bands]:
    meta = joint.meta
    names = meta.get("labels") or meta.get("components") or [meta.get("spectrum", "TT")]
    for name, blocks in zip(names, joint.origin.windows, strict=True):
        own = meta if isinstance(name, str) else meta_of_pair(meta, name)
        name = own.get("spectrum", name)
        maps = own.get("maps") or ["map", "other" if own["cross"] else "map"]
        units = own.get("map_units") or [str(joint.unit**0.5) if own["unit_known"] else None] * 2
        sides = []
        for i, letter in enumerate(name):
            spin = 2 * (letter != "T")
            transfer = beams.transfer(own, bool(spin))[i * own["cross"]]
            sides.append(_Side(f"{as_ascii(maps[i])}_s{spin}", spin, units[i], transfer))
        # The first block is the spectrum's own. For one sky seen twice, ET has that of TE.
        true = [label if isinstance(label, str) else label[2] for label in blocks]
        true = [letters if true[0] == name else letters[::-1] for letters in true]
        yield _Bands(name, sides, dict(zip(true, map(np.nan_to_num, blocks.values()), strict=True)))


def _add_tracer(result: Any, side: _Side) -> None:
    """Its beam is 1, as the bands and their windows are those of the sky before the beam."""
    is_cmb = u.K.is_equivalent(parse_unit(side.unit) or u.one)
    result.add_tracer(
        "Map",
        side.tracer,
        quantity=f"cmb_{'polarization' if side.spin else 'temperature'}" if is_cmb else "generic",
        spin=side.spin,
        ell=np.arange(side.transfer.size),
        beam=np.ones(side.transfer.size),
        beam_extra={"divided_out": side.transfer},
        map_unit=side.unit or "none",
    )


def _leaked(bands: _Bands, pair: tuple[int, int], observed: Array) -> Array:
    """[band]: the most that other spectra of about the data's [output, output, l] add to this one.

    What they do add depends on their shapes within a band, which the data do not show.
    """
    transfer = bands.sides[0].transfer * bands.sides[1].transfer
    total = np.zeros(len(bands.windows[bands.name]))
    for true, block in list(bands.windows.items())[1:]:
        i, j = (
            output + "TEB".index(letter) - "TEB".index(own)
            for output, letter, own in zip(pair, true, bands.name, strict=True)
        )
        total += np.abs(block) @ ratio(np.abs(observed[i, j]), transfer, 0)
    return total


def _warn_of_leaks(joint: Any, spectra: list[_Bands]) -> None:
    origin = joint.origin
    leaked = [_leaked(*one, origin.data.spectra) for one in zip(spectra, origin.pairs, strict=True)]
    share = ratio(np.concatenate(leaked), joint.error, 0) * joint.reliable
    if share.max() > _MOST_LEAK and not joint.meta["debiased"]:
        worst = spectra[share.argmax() // origin.scales.size]
        warn(
            f"a SACC window holds no leak between E and B, which can matter to {worst.name} of "
            f"{' x '.join(side.tracer for side in worst.sides)}: have the likelihood add the "
            "metadata's leak_windows, or take the leak out with a theory and debias=True (--debias)"
        )


def _warn_of_rows(joint: Any, known: Array) -> None:
    if not known.any():
        raise InputError("no band has a value, so there is nothing to write: check the masks")
    if not known.all():
        warn(f"{np.sum(~known)} of the {known.size} bands have no value, and are left out of SACC")
    if (doubtful := known & ~joint.reliable).any():
        warn(
            f"{doubtful.sum()} of the {known.sum()} bands are unreliable, and a likelihood would "
            "use them: select(lmin=, lmax=) first, or call sacc's keep_selection(reliable=1)"
        )


def as_sacc(joint: Any) -> Any:
    """Give a `sacc.Sacc` of a `Spectrum`, which may hold the rows of several spectra in turn."""
    if joint.edges is None:
        raise InputError("SACC is for bands of the sky, which have windows: measure with bands=")
    if joint.origin is None or joint.origin.windows is None:
        raise InputError(
            "this result was read from a file that keeps no windows: measure it again, and save "
            "it as FITS or SACC"
        )
    sacc, spectra = import_extra("sacc", "sacc"), list(_each_spectrum(joint))
    _warn_of_rows(joint, known := np.isfinite(joint.power + joint.error))
    _warn_of_leaks(joint, spectra)
    result, leaks = sacc.Sacc(), dict[tuple[str, ...], Array]()
    for side in {side.tracer: side for one in spectra for side in one.sides}.values():
        _add_tracer(result, side)
    for one, rows in zip(spectra, np.split(np.arange(len(joint)), len(spectra)), strict=True):
        kind, tracers = _data_type(one.name), tuple(side.tracer for side in one.sides)
        (_, own), *others = one.windows.items()
        window = sacc.BandpowerWindow(np.arange(own.shape[1]), own.T)
        for band in np.flatnonzero(known[rows]):
            row = rows[band]
            tags = {"ell": joint.k[row], "window_ind": band, "reliable": int(joint.reliable[row])}
            result.add_data_point(kind, tracers, joint.power[row], window=window, **tags)
        leaks |= {(kind, *tracers, _data_type(true)): block.T for true, block in others}
    result.add_covariance(joint.covariance[np.ix_(known, known)])
    result.metadata = {
        "format": "sphmexhat.sacc",
        "format_version": _FORMAT_VERSION,
        "sphmexhat_version": joint.meta["version"],
        "description": as_ascii(" | ".join(describe(joint.meta, joint.unit).splitlines())),
        "leak_labels": json.dumps(list(leaks)),
    } | ({"leak_windows": np.array(list(leaks.values()))} if leaks else {})
    return result
