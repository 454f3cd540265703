"""The factors of l by which tables multiply C_l, as their headers write them."""

import re

import numpy as np

from ..._base.arrays import Array

_STEP = r"[ *]*"
_TERM = r"(?:\[l\(l\+1\)\]|l\(l\+1\)|\(2?l\+1\)|(?<![a-z_])l(?![a-z_(]))(?:\^\d)?"
_OVER = r" ?/ ?\(?[24] ?\*? ?pi\)?"
_CL = r"c_?l(?:[_^]?\(?[teb]{2}\)?)?"
_SCALING = re.compile(
    rf"((?:{_TERM}{_STEP})*)({_OVER})?\]?{_STEP}{_CL}((?: ?\* ?{_TERM})*)({_OVER})?"
)


def other_scaling(text: str) -> str | None:
    """Find a factor of C_l other than D_l's in some text, and write it like "(l+1)/2pi"."""
    text = (
        re.sub(r"[$\\{}]", "", text.lower().replace("\xa0", " "))
        .replace("ell", "l")
        .replace("**", "^")
    )
    text = re.sub(r" ?\+ ?1", "+1", text.replace("\N{GREEK SMALL LETTER PI}", "pi"))
    for match in _SCALING.finditer(re.sub(r"(?<![a-z_])l ?\*? ?\(", "l(", text)):
        terms = re.sub(_STEP, "", match[1] + match[3])
        over = re.sub(r"\D", "", match[2] or match[4] or "")
        is_two_names = terms == "l" and not over and "*" not in match[0]  # as in "# l C_l"
        if re.fullmatch(r"l?\[?l\(l\+1\)\]?", terms):
            terms = "l(l+1)" * (over == "4")
        if terms and not is_two_names:
            return terms + (f"/{over}pi" if over else "")
    return None


def multiplier(kind: str, ell: Array) -> Array:
    """Give what multiplies C_l in a column of "cl", of "dl", or of what `other_scaling` found."""
    if kind in ("cl", "dl"):
        return ell * (ell + 1) / (2 * np.pi) if kind == "dl" else np.ones_like(ell)
    terms, _, over = kind.partition("/")
    product = np.full_like(ell, 1 / (int(over[0]) * np.pi) if over else 1)
    bases = {
        "[l(l+1)]": ell * (ell + 1), "(2l+1)": 2 * ell + 1, "(l+1)": ell + 1, "l": ell,
    }  # fmt: skip
    for base, power in re.findall(rf"({'|'.join(map(re.escape, bases))})(?:\^(\d))?", terms):
        product *= bases[base] ** int(power or 1)
    return product
