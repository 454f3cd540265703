"""What a result says of its maps, in the first printed line, where a mistake can be seen."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._base.units import Unit

Meta = Mapping[str, Any]

_OF_THE_FIRST = ("stokes", "remove_dipole", "templates", "pure_b", "sign_of_u", "noise")
_OF_EACH = ("fwhm_deg", "beam", "pol_beam", "pixwin")
JOINT_ONLY = (
    *("labels", "names", "fields", "combined", "splits", "plain_power", "window_error"),
    *("masked_spectrum", "template_coefficients", "noise_unevenness"),
)


def meta_of_pair(meta: Meta, label: Sequence[str]) -> dict[str, Any]:
    """The meta that one spectrum of many fields would have, had its maps been measured alone."""
    first, second = (meta["fields"][name] for name in label[:2])
    own = {key: value for key, value in meta.items() if key not in JOINT_ONLY}
    own |= {key: first[key] for key in _OF_THE_FIRST if key in first}
    own |= {key: first.get(key) for key in _OF_EACH}
    cross = label[0] != label[1] or label[0] in meta.get("combined", {})
    own |= {f"other_{key}": second.get(key) if cross else None for key in _OF_EACH}
    if cross and own["other_beam"] is None:
        own["other_fwhm_deg"] = own["other_fwhm_deg"] or 0.0
    sides = zip((first, second), label[2], strict=True)
    own["f_sky"] = min(field["f_sky" if letter == "T" else "pol_f_sky"] for field, letter in sides)
    units = [first["unit"], second["unit"]]
    own |= {"cross": cross, "spectrum": label[2], "maps": list(label[:2]), "map_units": units}
    return own | {"unit_known": None not in units}


def _one_beam(meta: Meta, prefix: str) -> str | None:
    if meta.get(f"{prefix}beam") is not None:
        return "tabulated"
    if (degrees := meta.get(f"{prefix}fwhm_deg")) is None:
        return None
    if not degrees:
        return "none"
    return f"{degrees:.4g} deg" if degrees >= 1 else f"{60 * degrees:.4g} arcmin"


def has_beam(meta: Meta) -> bool:
    """Whether a beam, beyond the pixel window, moves the scales' windows to lower l."""
    names = ("fwhm_deg", "beam", "other_fwhm_deg", "other_beam")
    return meta.get("bands") is None and any(meta.get(name) for name in names)


def _share(share: float | Sequence[float]) -> str:
    if not isinstance(share, Sequence):
        return f"{share:.3g}"
    return " to ".join(dict.fromkeys(f"{one:.3g}" for one in (min(share), max(share))))


def _unit_name(unit: str | None) -> str:
    return "an unstated unit" if unit is None else unit or "pure numbers"


def _sky(meta: Meta) -> list[str]:
    first, second = (_one_beam(meta, prefix) for prefix in ("", "other_"))
    second = second or (first or "none" if meta.get("cross") else None)
    beam = f"beam {first or 'none'}" + (f" x {second}" if second else "")
    carried = dict.fromkeys(x for x in (meta["pixwin"], meta.get("other_pixwin")) if x is not None)
    window = " x ".join("pixel window" if has else "no pixel window" for has in carried)
    parts = [f"nside {meta['nside']}", f"f_sky {_share(meta['f_sky'])}", beam, window]
    if "components" in meta and meta["pol_f_sky"] != meta["f_sky"]:
        parts[1] += f" (polarisation {meta['pol_f_sky']:.3g})"
    if meta.get("purity"):
        parts.append(f"purity {meta['purity']:g}")
    if meta.get("pure_b"):
        parts.append("pure B")
    if meta.get("cross") and (units := meta.get("map_units")):
        parts.append("maps in " + " x ".join(map(_unit_name, units)))
    if "sign_of_u" in meta:
        parts.append(f"sign of U {meta['sign_of_u']}")
    parts = [" x ".join(meta["maps"]), *parts] if "maps" in meta else parts
    return [meta["spectrum"], *parts] if "spectrum" in meta else parts


def _grid(meta: Meta) -> list[str]:
    psf = meta["psf"][0]
    beam = "an image" if isinstance(psf, str) else f"{psf:.4g}" if psf else "none"
    shape = " x ".join(map(str, meta["shape"]))
    return [f"grid {shape}", f"kept {_share(meta['kept_fraction'])}", f"PSF {beam}"]


def _series(meta: Meta) -> list[str]:
    return ["light curve", f"kept {_share(meta['kept_fraction'])}", meta["norm"]]


def _subtracted(meta: Meta) -> list[str]:
    noisy = bool(meta.get("noise")) or meta.get("noise_unevenness") is not None
    steps = {
        "mean": meta.get("stokes") != "QU",
        "dipole": meta.get("remove_dipole"),
        "templates": meta.get("templates") is not None,
        "noise": noisy and not meta.get("cross"),
    }
    return [name for name, taken in steps.items() if taken]


def _several(meta: Meta) -> str:
    """A line for what several fields share, and then one for each."""
    first = [f"nside {meta['nside']}", *_of_the_rows(meta)]
    lines = [", ".join(first)]
    for name in (name for name in meta["names"] if any(name in x[:2] for x in meta["labels"])):
        own = {**meta["fields"][name], "components": True}
        own["noise"] = own.get("noise") and name not in meta.get("combined", {})
        splits = meta.get("combined", {}).get(name)
        parts = [own.get("stokes", "scalar"), *_sky(own)[1:], f"in {_unit_name(own['unit'])}"]
        parts += [f"the cross-spectra of {', '.join(splits)}"] if splits else []
        lines.append(
            f"{name}: {', '.join(parts)}; subtracted: {', '.join(_subtracted(own)) or 'nothing'}"
        )
    return "\n".join(lines)


def _of_the_rows(meta: Meta, unit: Unit | None = None) -> list[str]:
    parts = []
    if (edges := meta.get("bands")) is not None:
        parts.append(f"{len(edges) - 1} bands over l = {edges[0]} to {edges[-1] - 1}")
    if unit is not None:
        known = meta.get("unit_known", bool(str(unit)))
        parts.append(
            (f"power in {unit}" if str(unit) else "dimensionless") if known else "unit not stated"
        )
    if meta.get("cross"):
        parts.append("cross-spectrum")
    if meta.get("debiased"):
        parts.append("debiased")
    if (slope := meta.get("corrected_slope")) is not None:
        parts.append(f"corrected for slope {slope:g}")
    if meta.get("errors") == "exact":
        parts.append("exact errors")
    return parts


def describe(meta: Meta, unit: Unit | None) -> str:
    """The sampling, mask, beam and unit, and what was subtracted, in one line.

    `unit` is that of the power, or None for a result that has none, such as an asymmetry.
    """
    if "labels" in meta:
        return _several(meta)
    parts = {"sky": _sky, "grid": _grid, "series": _series}[meta["geometry"]](meta)
    parts += _of_the_rows(meta, unit)
    return f"{', '.join(parts)}; subtracted: {', '.join(_subtracted(meta)) or 'nothing'}"


def describe_all(metas: Sequence[Meta], unit: Unit | None) -> str:
    """The same for several parts of one data set, with the range of what their masks keep."""
    names = metas[0].keys() & {"f_sky", "kept_fraction"}
    return describe({**metas[0], **{name: [one[name] for one in metas] for name in names}}, unit)
