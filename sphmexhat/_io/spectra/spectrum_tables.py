"""What the columns of a table of spectra hold: which spectrum, C_l or D_l, and in what unit.

A column's own name counts most, then a code's exact header, then the values. A comment counts
least, since it may speak of another column or of what to do next.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import astropy.units as u
import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError, warn
from ..._base.units import Unit, header_unit, parse_unit
from .. import files
from ..tables.headers import bare_name
from .multipoles import ERROR, Multipoles
from .scalings import multiplier, other_scaling

SPECTRA = ("TT", "EE", "BB", "TE", "EB", "TB")
_T_CMB = 2.7255e6  # uK
_UNITS = (1e-6, 1e6, 1e12, _T_CMB**2)  # squared, in uK^2
_DIP = 1e-3  # the share of an auto-spectrum that may lie below zero

_HEALPIX = {
    "temperature": "TT", "gradient": "EE", "curl": "BB", "tg": "TE", "g-t": "TE",
    "tc": "TB", "c-t": "TB", "gc": "EB", "c-g": "EB",
    "temperaturecl": "TT", "e-modecl": "EE", "b-modecl": "BB",
    "t-ecross-corr": "TE", "t-bcross-corr": "TB", "e-bcross-corr": "EB",
}  # fmt: skip
_PREFIXES = ("dl", "dell", "d", "cl", "cell", "c", "nl", "nell", "n", "")
NAMES = {
    prefix + spectrum[0].lower() + cross + spectrum[1].lower(): spectrum
    for spectrum in SPECTRA
    for prefix in _PREFIXES
    for cross in ("", "x")
} | _HEALPIX
UNLABELLED = ("dl", "dell", "dls", "cl", "cell", "cls", "nl", "nell")
KNOWN = (*NAMES, *UNLABELLED, "pp")
LENSING = re.compile(r"(?:[cd](?:el)?l)?(?:[tep]x?p|px?[te]|phiphi|[te]phi)")

_L = r"(?:l|ell)"
_FACTOR = re.compile(rf"{_L} ?\*? ?\({_L} ?\+ ?1\)")
_CLASS = re.compile(r"^\W*(dimensionless )?[a-z ]*\[l\(l\+1\)/2pi\] c_l's", re.M)
_POLSPICE = "nlmax, ncor"
_SQUARED_KELVIN = re.compile(
    r"(?<![A-Za-z])[(\[]?(?:micro ?|mu|[mu\u00b5\u03bc])?K(?:_CMB|_RJ)?[)\]]?(?:\^2|\*\*2|2\b|²)"
)
_INSTRUCTION = re.compile(r"^.*(multipl[yi]|divide|convert|to (get|obtain|plot)).*", re.I | re.M)
_OF_LENSING = re.compile(r"^.*(\b(pp|dd)\b|phi|kappa|lensing|deflection).*", re.M)
_KIND_OPTION = "read_cl(kind=) or --theory-kind"


def spectrum_named(name: str) -> str | None:
    """Give the CMB spectrum that a name stands for, alone or as a word, as in TT_lensed."""
    if (bare := bare_name(name)) in NAMES or ERROR.search(name):
        return NAMES.get(bare)
    words = set(re.split(r"[\W_]+", name.upper())) & set(SPECTRA)
    return words.pop() if len(words) == 1 else None


def negative_share(values: Array) -> float:
    """Measure how much of a spectrum lies below zero. A tail that dips there counts for little."""
    return float(ratio(-values[values < 0].sum(), np.abs(values[np.isfinite(values)]).sum(), 0))


def _named_kind(name: str, bare: str) -> str | None:
    if scaling := other_scaling(name):
        return scaling
    if _FACTOR.search(name.lower()):
        return "dl"
    prefixed = re.match(rf"([cdn])_?{_L}s?(?![a-z])", re.sub(r"[$\\{}]", "", name.lower()))
    prefixed = prefixed or re.fullmatch(rf"([cdn])(?:{_L}s?|{_L}?([tebpk])x?[tebpk])", bare)
    if prefixed:
        return "dl" if prefixed[1] == "d" else "cl"
    return "cl" if bare in _HEALPIX else None


def _commented_kind(preamble: str) -> str | None:
    """What the comments say, if they agree. An instruction says nothing of the file."""
    said = set()
    for line in _INSTRUCTION.sub("", preamble).splitlines():
        if _FACTOR.search(line) or re.search(rf"\bd_?{_L}\b", line):
            said.add("cl" if re.search(r"\b(without|not?|raw)\b", line) else "dl")
        elif re.search(rf"\b[cn]_?{_L}s?\b|\bnoise\b", line):
            said.add("cl")
    return said.pop() if len(said) == 1 else None


@dataclass(frozen=True)
class SpectrumTable(Multipoles):
    @cached_property
    def comments(self) -> str:
        return self.table.preamble.lower()

    @cached_property
    def is_unnamed(self) -> bool:
        return not any(self.table.names[index] for index in self.others)

    @cached_property
    def named(self) -> dict[int, str]:
        """The CMB spectrum of each column whose name, or PolSpice's header, shows it."""
        if _POLSPICE in self.comments and self.is_unnamed:
            return dict(zip(self.others, ("TT", "EE", "BB", "TE", "TB", "EB"), strict=False))
        found = ((index, spectrum_named(self.table.names[index])) for index in self.others)
        return {index: spectrum for index, spectrum in found if spectrum}

    def is_polarised(self, index: int) -> bool:
        is_lensing = bool(LENSING.fullmatch(self.table.bare[index]))
        return is_lensing or self.named.get(index, "TT") != "TT"

    def is_noise(self, index: int) -> bool:
        return bool(re.match(rf"n{_L}", self.table.bare[index])) or "noise" in self.comments

    def columns_of(self, spectrum: str, is_noise: bool = False) -> list[int]:
        """List the columns named for a spectrum, from the surest.

        One named only Dl or Cl counts as TT. An N_l is passed over if there are others, or with
        `is_noise` they are.
        """
        bare = self.table.bare
        found = [index for index, own in self.named.items() if own == spectrum]
        found += [i for i in self.others if spectrum == "TT" and bare[i] in UNLABELLED]
        found.sort(key=lambda i: (bare[i] not in NAMES, bare[i] not in UNLABELLED))
        return [i for i in found if bare[i].startswith("n") == is_noise] or found

    def column_of(self, spectrum: str, is_noise: bool = False) -> int | None:
        """Take the first of `columns_of`, and name the others."""
        if not (found := self.columns_of(spectrum, is_noise)):
            return None
        taken, *others = (self.table.names[index] for index in found)
        self.table.find([self.table.bare[found[0]]] if taken else [])  # it refuses a repeated name
        files.announce_part(self.table.path, "column", taken, others)
        return found[0]

    def spectra(self, wanted: Sequence[str] = SPECTRA) -> dict[str, int]:
        """Find the column of each CMB spectrum. A choice is announced if it is `wanted`."""
        if self.is_unnamed and not self.named:
            return self._by_values()
        found = {name: own[0] for name in SPECTRA if (own := self.columns_of(name))}
        for name in wanted:
            self.column_of(name)
        by_healpy = str(self.table.header.get("CREATOR")).lower() == "healpy"
        if by_healpy and {"EB", "TB"} <= found.keys() and self._are_exchanged(found):
            warn(
                f"{self.table.path}: healpy labels anafast's EB as TB and its TB as EB, so they "
                "are exchanged; if they were not in anafast's order, choose by number with "
                "read_cl(column=)"
            )
            found["EB"], found["TB"] = found["TB"], found["EB"]
        return found

    def _size(self, index: int) -> float:
        return float(np.median(np.abs(self.values(index)[self.ell >= 2])))

    def _is_eb(self, index: int, other: int) -> bool:
        """Tell EB from TB: it is the smaller, as E is than T."""
        return self._size(index) < self._size(other)

    def _are_exchanged(self, found: dict[str, int]) -> bool:
        """Tell whether healpy wrote EB as TB. It did unless the sizes of both show otherwise."""
        filled = [self.values(found[name]).any() for name in ("EB", "TB")]
        return self._is_eb(found["TB"], found["EB"]) if all(filled) else any(filled)

    def _by_values(self) -> dict[str, int]:
        """Each code starts with TT and has EE before BB; TE is the one that changes sign."""
        path, rest = self.table.path, self.others[1:4]
        if not rest or self.ell[-1] < 2:
            return dict(zip(SPECTRA[:1], self.others, strict=False))
        signed = [i for i in rest if negative_share(self.values(i)[self.ell >= 2]) > _DIP]
        positive = [index for index in rest if index not in signed]
        if len(signed) != 1 or not positive or self._size(positive[0]) > self._size(self.others[0]):
            raise InputError(
                f"{path} does not name its columns, and their values do not show which is EE, BB "
                "and TE: head them with a line such as '# L TT EE BB TE'"
            )
        found = {"TT": self.others[0], "EE": positive[0], "TE": signed[0]}
        if len(positive) == 2 and self._size(positive[1]) <= 2 * self._size(positive[0]):
            found["BB"] = positive[1]  # and not the lensing potential, which is far larger
        if len(self.others) == 6 and found["TE"] == self.others[3]:
            pair = self.others[4:]
            found["EB"], found["TB"] = pair[::-1] if self._is_eb(pair[1], pair[0]) else pair
        listing = ", ".join(
            f"{found[name]} as {name}" for name in sorted(found, key=found.__getitem__)
        )
        warn(
            f"{path} does not name its columns; from their values they are taken: {listing}. If "
            "that is wrong, head them with a line such as '# L TT EE BB TE'"
        )
        return found

    def _reference(self, index: int) -> int | None:
        """The column whose values show the kind and unit of this one: TT for a CMB spectrum."""
        if self.is_unnamed:
            is_tt = any(self._has_plateau(self._as_dl(index, kind)) for kind in ("cl", "dl"))
            return index if is_tt and index not in self.named else self.others[0]
        if not self.is_polarised(index):
            return index
        return next((i for i, spectrum in self.named.items() if spectrum == "TT"), None)

    def _median(self, values: Array, low: int, high: int) -> float:
        within = (self.ell >= low) & (self.ell < high)
        return float(np.median(values[within])) if within.any() else np.nan

    def _as_dl(self, index: int, kind: str) -> Array:
        return self.values(index) * ratio(multiplier("dl", self.ell), multiplier(kind, self.ell), 0)

    def _has_plateau(self, dl: Array) -> bool:
        """Tell whether a D_l has the plateau of the CMB's temperature, in uK^2."""
        return self.ell[-1] > 22 and 500 < self._median(dl, 2, 100) < 4000

    def _has_peak(self, dl: Array) -> bool:
        """Tell whether a D_l has the CMB's first peak, in any unit."""
        low, peak, trough = (self._median(dl, *ends) for ends in ((2, 50), (180, 260), (380, 450)))
        return 0 < 3 * low < peak < 10 * low and not trough > peak

    def _is_cmb(self, dl: Array) -> bool:
        return self._has_plateau(dl) or self._has_peak(dl)

    def _shown_kind(self, index: int | None) -> tuple[str | None, bool]:
        """What a column's values suggest, and whether they are plainly the CMB's."""
        if index is None:
            return None, False
        values = self.values(index)
        low = np.flatnonzero((self.ell >= 2) & (values > 0))[:100]
        if low.size < 3:
            return None, False
        if np.polyfit(np.log(self.ell[low]), np.log(values[low]), 1)[0] < -0.8:
            return "cl", self._is_cmb(self._as_dl(index, "cl"))
        if self._is_cmb(values):
            return "dl", True
        has_monopole = len(self.others) < len(self.table.data) and self.ell[0] == 0 and values[0]
        return "cl" if has_monopole else None, False  # D_0 is always zero

    def named_kind(self, index: int) -> str | None:
        return _named_kind(self.table.names[index], self.table.bare[index])

    def kind(self, index: int, default: str | None) -> str:
        """Tell whether a column holds "cl", "dl" or another scaling. `default` replaces a guess."""
        table = self.table
        if re.search("sqrt|√", table.names[index], re.I):
            raise InputError(
                f"column {table.label(index)} of {table.path} holds a root: save its square"
            )
        if (named := self.named_kind(index)) not in (None, "cl", "dl"):
            warn(f"{table.path}: by its name, column {table.label(index)} is divided by {named}")
            return str(named)
        if named:
            if _FACTOR.search(name := table.names[index].lower()) and not re.search("pi|π", name):
                warn(f"{table.path}: {name} is taken to be over 2 pi; if it is not, divide it")
            other = self._as_dl(index, "cl" if named == "dl" else "dl")
            if self._has_plateau(other) and self._has_peak(other):
                warn(
                    f"{table.path}: column {table.label(index)} is taken at its word, but its "
                    f"values look like the CMB's {'C' if named == 'dl' else 'D'}_l. State which it "
                    f"holds with {_KIND_OPTION}"
                )
            return named
        if _CLASS.search(self.comments) or _POLSPICE in self.comments:
            return "cl" if _POLSPICE in self.comments else "dl"
        start = f"{table.path} does not say if column {table.label(index)} holds C_l or D_l"
        said = _commented_kind(self.comments)
        if scaling := other_scaling(_OF_LENSING.sub("", _INSTRUCTION.sub("", self.comments))):
            raise InputError(
                f"{start}, and its comments speak of C_l times {scaling}: name the column "
                f"'{scaling}*C_l' if it holds that, and else state which with {_KIND_OPTION}"
            )
        if default is not None:
            if said not in (None, default):
                warn(f"{start}; by its comments it is a D_l. If not, name the column N_l")
            return said or default
        if LENSING.fullmatch(table.bare[index]):
            raise InputError(
                f"{start}, and CAMB and Planck scale lensing spectra by other powers of l: read "
                f"the numbers as they are with 'cl' for {_KIND_OPTION}, and scale them yourself"
            )
        reference = self._reference(index)
        shown, is_cmb = self._shown_kind(reference)
        if reference is not None and reference != index:
            said = self.named_kind(reference) or said
        usual = "dl" if index in self.named and reference is not None else None  # as in CAMB
        kind = shown if is_cmb else said or shown or usual
        if kind is None:
            raise InputError(f"{start}, nor do its values show it: state it with {_KIND_OPTION}")
        if kind != shown or (said != kind and not (said is None and kind == usual)):
            warn(f"{start}; it is taken as {kind[0].upper()}_l. State it with {_KIND_OPTION}")
        return kind

    def unit(self, index: int, kind: str) -> tuple[float, Unit | None]:
        """A factor for a column's values, and their unit after it."""
        table = self.table
        remedy = "respell it in the file, or the values stay as they are"
        if (unit := header_unit(table.units[index], str(table.path), remedy)) is not None:
            own = self._as_dl(index, kind)
            if unit in (u.K**2, u.mK**2) and self._has_plateau(own) and self._has_peak(own):
                warn(
                    f"{table.path} is taken at its word to be in {unit}, but its values look like "
                    "the CMB's in uK^2: if they are, correct its unit"
                )
            return 1.0, unit
        reference = None if LENSING.fullmatch(table.bare[index]) else self._reference(index)
        shared = kind if reference in (None, index) else self.named_kind(reference or 0) or kind
        dl = np.full(self.ell.size, np.nan) if reference is None else self._as_dl(reference, shared)
        if "dimensionless" in self.comments:
            is_small = index in self.named and np.abs(self._as_dl(index, kind)).max() < 1e-7
            if (is_small and _CLASS.search(self.comments)) or self._has_plateau(dl * _T_CMB**2):
                return _T_CMB**2, u.uK**2
        if self._has_plateau(dl):
            return 1.0, u.uK**2
        if table.is_arrays and self.named and self._has_plateau(dl * _T_CMB**2):
            warn(
                f"{table.path} looks dimensionless, as CLASS's and CAMB's spectra are by default, "
                "so it is taken in units of (2.7255 K)^2; if not, multiply it out to uK^2"
            )
            return 1.0, u.Unit(_T_CMB * u.uK) ** 2
        is_temperature = self._has_peak(dl) and (dl[(self.ell >= 2) & (self.ell < 450)] > 0).all()
        if is_temperature and not any(self._has_plateau(dl * x) for x in _UNITS):
            warn(
                f"{table.path} has the shape of the CMB's spectrum, but a D_l of "
                f"{self._median(dl, 2, 100):.3g} below l = 100, which suits no usual unit: check "
                "that it lacks no factor, such as 1 / 2 pi"
            )
        if index not in self.named and (self.named or self.is_polarised(index)):
            return 1.0, None
        stated = set(map(parse_unit, _SQUARED_KELVIN.findall(_INSTRUCTION.sub("", table.preamble))))
        return 1.0, stated.pop() if len(stated) == 1 else None
