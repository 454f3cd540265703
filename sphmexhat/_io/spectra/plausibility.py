"""Signs that a theory's spectra are in the wrong order, or start at the wrong multipole."""

from collections.abc import Mapping
from functools import cache
from importlib import resources

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from .spectrum_tables import negative_share

_PLATEAU = 20  # multipoles, over which the CMB's shape hardly depends on the cosmology
_SHAPE_ERROR = {"TT": 0.1, "EE": 0.25, "TE": 0.1}  # in the logarithm; EE follows reionisation
_OFTEN = 0.1
_OTHER_ORDERS: dict[int, dict[str, tuple[str, ...]]] = {
    4: {"synfast": ("TT", "TE", "EE", "BB"), "CLASS": ("TT", "EE", "TE", "BB")},
    6: {"synfast": ("TT", "TE", "TB", "EE", "EB", "BB")},
}


@cache
def _cmb() -> dict[str, Array]:
    """Give the bundled TT, EE and TE as C_l from l = 2, up to a constant."""
    with (resources.files("sphmexhat") / "data" / "planck2018.txt").open() as file:
        ell, tt, ee, _, te = np.loadtxt(file, unpack=True)
    return {name: dl / (ell * (ell + 1)) for name, dl in (("TT", tt), ("EE", ee), ("TE", te))}


def _misfit_of_power_law(cl: Array) -> float:
    """Measure how far a C_l is at low l from any such as (l + 1)^-2, which has no quadrupole."""
    ell = np.arange(1, _PLATEAU + 1)
    logs, values = np.log(ell + np.arange(0.5, 4, 0.5)[:, None]), np.log(cl[ell])
    return min(np.std(values - np.polyval(np.polyfit(x, values, 1), x)) for x in logs)


def check_start(cl: Array, name: str = "the theory", remedy: str = "") -> None:
    """Warn if a C_l has the shape of one of the CMB's, with the quadrupole at index 0 or 1."""
    if cl.size < _PLATEAU + 2 or not (cl[1 : _PLATEAU + 2] > 0).all():
        return
    for spectrum, shape in _cmb().items():
        misfits = {
            first: np.std(np.log(cl[2 - first :][:_PLATEAU] / shape[:_PLATEAU]))
            for first in range(3 if cl[0] > 0 else 2)
        }
        first = min(misfits, key=misfits.__getitem__)
        most = min(_SHAPE_ERROR[spectrum], misfits[0] / 2)
        if first and misfits[first] < most and misfits[first] < 3 * _misfit_of_power_law(cl):
            remedy = remedy or f"give numpy.r_[{'0, ' * first}cl]"
            warn(
                f"{name} looks like the CMB's from l = {first}, but is taken from l = 0: if so, "
                f"{remedy}"
            )
            return


def _is_like_te(cl: Array, tt: Array) -> bool:
    """Tell whether a spectrum is to TT as the CMB's TE is, within a half at most multipoles."""
    size = min(cl.size, _cmb()["TT"].size)
    expected = tt[2:size] * (_cmb()["TE"] / _cmb()["TT"])[: max(size - 2, 0)]
    return size > 10 and bool(np.mean(np.abs(cl[2:size] - expected) < np.abs(expected) / 2) > 0.6)


def disorder(spectra: Mapping[str, Array]) -> str | None:
    """Say what shows that some C_l from l = 0, of one length, are not what they are named."""
    for name in (name for name in ("TT", "EE", "BB") if name in spectra):
        cl = spectra[name][2:]
        if negative_share(cl * np.arange(2, cl.size + 2.0) ** 2) > _OFTEN:
            return f"its {name} is often negative, as no auto-spectrum is"
    for name in ("TE", "EB", "TB"):
        if {name, name[0] * 2, name[1] * 2} <= spectra.keys():
            cross, first, second = (spectra[x][2:] for x in (name, name[0] * 2, name[1] * 2))
            if np.sum(cross**2 > 1.1 * first * second) > _OFTEN * cross.size:
                return f"its {name}^2 exceeds {name[0] * 2} {name[1] * 2}, which no sky can have"
    return None


def check_rows(spectra: Mapping[str, Array]) -> None:
    """Refuse rows whose values contradict their order, and announce it if they allow another.

    Another order counts only if it leaves B no stronger than E, as on every known sky.
    """
    start = f"the theory's rows are taken as {', '.join(spectra)}"
    others = _OTHER_ORDERS.get(len(spectra), {})
    if sign := disorder(spectra):
        listing = "".join(f". {code}'s is {', '.join(order)}" for code, order in others.items())
        raise InputError(
            f"{start}, but {sign}: reorder them, or name them in a dictionary{listing}"
        )
    if not others or _is_like_te(spectra["TE"], spectra["TT"]):
        return
    if like := [name for name in ("EE", "BB") if _is_like_te(spectra[name], spectra["TT"])]:
        warn(f"{start}, but its {like[0]} looks like the CMB's TE: give a dictionary by name")
        return
    for code, order in others.items():
        other = dict(zip(order, spectra.values(), strict=True))
        differs = any(not np.array_equal(other[name], spectra[name]) for name in order)
        if differs and disorder(other) is None and np.mean(other["BB"] > other["EE"]) < _OFTEN:
            warn(
                f"{start}, but their values would suit {code}'s {', '.join(order)} as well: give a "
                "dictionary by name to say which"
            )
            return
