"""What is recorded of a release: the numbers in its results, and its interface."""

import dataclasses
import inspect
from collections.abc import Mapping

import astropy.units as u
import numpy as np

import sphmexhat as smh
from sphmexhat._cli import build_parser

LITERALS = (bool, int, float, str, type(None))
JOINT = (smh.Spectrum, smh.Simulation)


def members(kind):
    """The public attributes and methods of a class."""
    fields = getattr(kind, "__dataclass_fields__", {})
    return sorted(name for name in {*dir(kind), *fields} if not name.startswith("_"))


def contents(value, path=""):
    """Every public attribute of a result and of the results in it, as plain values by path."""
    found = {}
    if hasattr(value, "to_table"):
        parts = {f"[{key}]": value[key] for key in value} if isinstance(value, Mapping) else {}
        # All the rows together repeat what each spectrum holds.
        is_joint = "components" in getattr(value, "meta", {}) and isinstance(value, JOINT)
        for name in ["power", "error", "meta"] if is_joint else members(type(value)):
            try:
                parts[f".{name}"] = getattr(value, name)
            except (AttributeError, smh.InputError):  # it does not apply to this result
                continue
        for name, part in parts.items():
            found |= contents(part, path + name)
    elif isinstance(value, Mapping):
        found[path] = sorted(value)
    elif isinstance(value, u.UnitBase):
        found[path] = str(value)
    elif not callable(value) and not dataclasses.is_dataclass(value) and value is not None:
        array = np.asarray(value)
        if array.dtype != object:
            found[path] = array.tolist()
    return found


def signature(function):
    """The arguments that can be given by position, all of them, and the defaults."""
    every = [p for p in inspect.signature(function).parameters.values() if p.name[0] != "_"]
    return {
        "positional": [p.name for p in every if p.kind <= p.POSITIONAL_OR_KEYWORD],
        "keywords": [p.name for p in every if p.kind != p.POSITIONAL_ONLY],
        "required": [p.name for p in every if p.default is p.empty and p.kind in (0, 1, 3)],
        "defaults": {p.name: p.default for p in every if isinstance(p.default, LITERALS)},
    }


def interface():
    """The signature of every public name, or None for an attribute."""
    public = {name: getattr(smh, name) for name in smh.__all__ if name != "masks"}
    public |= {f"masks.{name}": getattr(smh.masks, name) for name in smh.masks.__all__}
    found = {}
    for name, item in public.items():
        # Results are made by the package, so their constructors are not pinned.
        is_made = hasattr(item, "to_table") or name in ("InputError", "SphmexhatWarning")
        found[name] = None if is_made else signature(item)
        if inspect.isclass(item) and not issubclass(item, Exception):
            for member in members(item) + ["__call__"] * name.endswith("Estimator"):
                value = getattr(item, member, None)
                found[f"{name}.{member}"] = signature(value) if callable(value) else None
    return found


def flags():
    """For each flag of each command, the number of values that it takes and its choices."""
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": {"nargs": action.nargs, "choices": list(action.choices or [])}
        for command, parser in commands.items()
        for flag, action in parser._option_string_actions.items()
    }
