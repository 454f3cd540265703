"""The spectra within and between any number of maps, which share one covariance."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy.table import Column, Table, vstack

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.units import NONE, parse_unit
from .._core.components import NAMES
from .._plot.records import Chart
from .base import Result
from .collection import Spectra
from .columns import as_printed, as_saved
from .figures import chart_of, default_label
from .header import JOINT_ONLY, describe, meta_of_pair
from .likelihood import as_sacc
from .origin import Blocks
from .spectrum import OPTIONAL, Spectrum, origin_of, part_of, spectrum_from, stored_origin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Label = tuple[str, str, str]
"""Two fields, and a spectrum whose first letter is the first field's."""

_MOST_PANELS = 64


def _ordered(label: Label, fields: Sequence[str]) -> Label:
    """The same spectrum, as a result lists it."""
    a, b, name = label
    is_swapped = fields.index(a) > fields.index(b) or (a == b and name in NAMES[6:])
    return _turned(label) if is_swapped else label


def _listed(given: str | Iterable[Any] | None) -> list[Any] | None:
    return None if given is None else [given] if isinstance(given, str) else list(given)


def _check_fields(names: Iterable[Any], fields: Sequence[str]) -> None:
    if unknown := [name for name in names if name not in fields]:
        raise InputError(f"there is no field {unknown[0]!r}: choose from {', '.join(fields)}")


def new_names(fields: Sequence[str], groups: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The name that each field has once these groups are combined."""
    if not (isinstance(groups, Mapping) and all(isinstance(name, str) for name in groups)):
        raise InputError("give the groups by name, such as {'143': ['143a', '143b']}")
    names, free = {name: name for name in fields}, set(fields)
    for group, members in groups.items():
        _check_fields(members := _listed(members) or [], fields)
        if len(set(members) & free) < max(2, len(members)):
            raise InputError(f"{group!r} needs two or more fields that are in no other group")
        if group in fields and group not in members:
            raise InputError(f"{group!r} is already a field: give the group another name")
        names, free = names | dict.fromkeys(members, group), free - set(members)
    return names


def _turned(label: Label) -> Label:
    return label[1], label[0], label[2][::-1]


def _one(joint: Spectrum, label: Label) -> Spectrum:
    """One of the spectra, whose fields may be named in either order."""
    meta, listed = joint.meta, _ordered(label, joint.meta["names"])
    part = part_of(joint, [meta["labels"].index(list(listed))], meta=meta_of_pair(meta, label))
    origin = origin_of(part)
    if listed != label and origin.windows is not None:
        blocks = {_turned(true): block for true, block in origin.windows[0].items()}
        origin = replace(origin, pairs=(origin.pairs[0][::-1],), windows=(blocks,))
    a, b = map(parse_unit, part.meta["map_units"])
    return replace(part, unit=NONE if a is None or b is None else a * b, origin=origin)


@dataclass(frozen=True, eq=False, repr=False)
class CrossSpectra(Result, Mapping[tuple[str, str], Spectra]):
    """A mapping from each pair of fields to their spectra: `out["100", "galaxies"]["TT"]`.

    A scalar's letter is T, and a spectrum's first letter is that of the first field named.

    Attributes
    ----------
    labels
        (field, field, spectrum), for each spectrum.
    ell
        [row]: the multipoles that each spectrum has.
    cl, error, covariance, reliable, theory, expected
        The rows of all the spectra, one after another. Each is in the product of its fields' units.
    windows
        [measured label][true label][row, l], for bands. Spectra that add nothing are left out.
    joint
        All the rows as one `Spectrum`.
    """

    joint: Spectrum

    @cached_property
    def _places(self) -> dict[Label, int]:
        return {(a, b, name): i for i, (a, b, name) in enumerate(self.meta["labels"])}

    @property
    def labels(self) -> list[Label]:
        return list(self._places)

    @property
    def meta(self) -> dict[str, Any]:
        """Every option. "fields" has each field's beam, unit and kept fraction."""
        return self.joint.meta

    @property
    def ell(self) -> Array:
        return self.joint.k[: len(self.joint) // len(self._places)]

    @property
    def edges(self) -> Array | None:
        """Band i holds edges[i] <= l < edges[i + 1]. None for Mexican-hat scales."""
        return self.joint.edges

    @property
    def cl(self) -> Array:
        return self.joint.power

    @property
    def error(self) -> Array:
        return self.joint.error

    @property
    def covariance(self) -> Array:
        return self.joint.covariance

    @property
    def dl_covariance(self) -> Array:
        """The covariance of l (l + 1) C_l / 2 pi."""
        return self.joint.dl_covariance

    @property
    def reliable(self) -> Array:
        return self.joint.reliable

    @property
    def theory(self) -> Array | None:
        return self.joint.theory

    @property
    def expected(self) -> Array | None:
        return self.joint.expected

    @property
    def windows(self) -> dict[Label, dict[Label, Array]] | None:
        blocks = origin_of(self.joint).windows
        return None if blocks is None else dict(zip(self.labels, map(dict, blocks), strict=True))

    def __getitem__(self, pair: tuple[str, str]) -> Spectra:
        a, b = pair if isinstance(pair, tuple) and len(pair) == 2 else (None, None)
        labels = [one for one in self.labels if one[:2] == (a, b)]
        labels = labels or [_turned(one) for one in self.labels if one[:2] == (b, a)]
        if not labels:
            raise KeyError(
                f"there is no pair {pair!r}: name two fields, such as {next(iter(self))}"
            )
        return Spectra({label[2]: _one(self.joint, label) for label in labels}, {}, "spectrum")

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(dict.fromkeys(label[:2] for label in self.labels))

    def __len__(self) -> int:
        return len(set(self))

    def select(
        self,
        spectra: str | Iterable[str | Label] | None = None,
        *,
        fields: str | Iterable[str | tuple[str, str]] | None = None,
        lmin: float | None = None,
        lmax: float | None = None,
    ) -> Self:
        """Some of the spectra and rows, with their covariance and windows.

        Parameters
        ----------
        spectra
            Names such as "TE", which between two maps is not "ET"; or whole labels.
        fields
            Names, whose spectra among themselves are kept; or pairs of names.
        lmin, lmax
            Keep the bands that lie wholly in this range, or the filters that peak in it.
        """
        labels, order = self.labels, self.meta["names"]
        if (chosen := _listed(fields)) is not None:
            _check_fields((name for item in chosen for name in _listed(item) or ()), order)
            pairs = {frozenset(item) for item in chosen if not isinstance(item, str)}
            labels = [
                x
                for x in labels
                if (x[0] in chosen and x[1] in chosen) or frozenset(x[:2]) in pairs
            ]
        if (names := _listed(spectra)) is not None:
            kept: list[Label] = []
            for name in names:
                if not isinstance(name, str):
                    _check_fields(name[:2], order)
                wanted = (
                    str(name).upper() if isinstance(name, str) else _ordered(tuple(name), order)
                )
                if not (found := [x for x in labels if wanted in (x, x[2])]):
                    held = ", ".join(dict.fromkeys(x[2] for x in labels))
                    raise InputError(
                        f"there is no spectrum {name!r}: choose from {held}, or give fields="
                    )
                kept += found
            labels = [x for x in labels if x in kept]
        if not labels:
            raise InputError("no spectrum is left: choose more fields")
        meta = {**self.meta, "labels": [list(label) for label in labels]}
        return type(self)(part_of(self.joint, [self._places[x] for x in labels], lmin, lmax, meta))

    def combine(self, groups: Mapping[str, Sequence[str]]) -> Self:
        """Average the spectra of splits of the data, such as `{"143": ["143a", "143b"]}`.

        Each group becomes one field. The splits' own spectra are left out, so the result is free
        of their noise with no model of it. The cross-spectra all have the same weight.
        """
        if "combined" in self.meta:
            raise InputError(
                "these spectra are already combined: combine all the groups in one call"
            )
        names, joint, size = new_names(self.meta["names"], groups), self.joint, self.ell.size
        for group, splits in groups.items():
            described = [self.meta["fields"][name] for name in splits]
            if len({(one["unit"], one.get("stokes")) for one in described}) > 1:
                raise InputError(
                    f"the fields of {group!r} differ in unit or in their Stokes parameters, so "
                    "their spectra cannot be averaged: give each Field the same unit= and stokes="
                )
        order = list(dict.fromkeys(names.values()))

        def renamed(label: Label) -> Label:
            return _ordered((names[label[0]], names[label[1]], label[2]), order)

        members: dict[Label, list[int]] = {}
        for label, place in self._places.items():
            if label[0] != label[1] or names[label[0]] not in groups:
                members.setdefault(renamed(label), []).append(place)
        if not members:
            raise InputError(
                "only the splits' own spectra are here: select their cross-spectra too"
            )
        labels = sorted(
            members, key=lambda x: (order.index(x[0]), order.index(x[1]), NAMES.index(x[2]))
        )
        places = [members[label] for label in labels]

        def averaged(values: Array) -> Array:
            split = values.reshape(len(self._places), size, *values.shape[1:])
            return np.concatenate([split[own].mean(axis=0) for own in places])

        origin, windows = origin_of(joint), []
        for label, own in zip(labels, places, strict=True):
            blocks: Blocks = {label: np.zeros(())}
            for place in own if origin.windows is not None else ():
                for true, block in origin.windows[place].items():  # type: ignore[index]
                    blocks[renamed(true)] = blocks.get(renamed(true), 0) + block / len(own)
            windows.append(blocks)
        origin = origin.averaged(places, windows if origin.windows is not None else None)
        firsts = zip(origin.pairs, labels, (self.labels[own[0]] for own in places), strict=True)
        pairs = tuple(p if new[2] == old[2] else p[::-1] for p, new, old in firsts)
        fields = {new: self.meta["fields"][old] for old, new in reversed(names.items())}
        meta = {key: value for key, value in self.meta.items() if key not in JOINT_ONLY}
        meta |= {
            "names": order,
            "labels": [list(x) for x in labels],
            "fields": {name: fields[name] for name in order},
        }
        meta["combined"] = {group: list(own) for group, own in groups.items()}
        meta["splits"] = self.meta["fields"]
        arrays = {key: getattr(joint, key) for key in ("power", *OPTIONAL)}
        return type(self)(
            replace(
                joint,
                sigma=np.tile(joint.sigma[:size], len(labels)),
                k=np.tile(self.ell, len(labels)),
                covariance=averaged(averaged(joint.covariance).T),
                reliable=averaged(joint.reliable) == 1,
                meta=meta,
                origin=replace(origin, pairs=pairs),
                **{key: averaged(values) for key, values in arrays.items() if values is not None},
            )
        )

    def to_sacc(self) -> Any:
        """The bands, their covariance and their windows as a `sacc.Sacc`, for a likelihood.

        Values and windows are those of C_l, with the beams divided out. It needs the [sacc] extra.
        """
        return as_sacc(self.joint)

    def to_table(self) -> Table:
        """All the spectra's rows, behind columns of their labels. `unit` is that of each row."""
        tables = []
        for label in self.labels:
            one = _one(self.joint, label)
            table = replace(one, unit=NONE).to_table()
            for place, (name, text) in enumerate(
                zip(("field_1", "field_2", "spectrum"), label, strict=True)
            ):
                table.add_column([text] * len(table), name=name, index=place)
            table["unit"], table.meta = str(one.unit) or "-", {}
            tables.append(table)
        return Table(vstack(tables), meta=dict(self.meta))

    def _shown(self) -> Table:
        return as_printed(self.to_table(), self.meta)

    def _stored(self) -> Table:
        table = self.to_table()
        table["covariance"] = Column(self.covariance)
        return stored_origin(as_saved(table, self.joint.sigma), self.joint)

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        return cls(spectrum_from(table))

    def _title(self) -> str:
        return describe(self.meta, None)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Plot a grid with a panel for each spectrum. `ax` lists one Axes a spectrum."""
        from .._plot.panels import plot_panels

        if (count := len(self._places)) > _MOST_PANELS:
            raise InputError(
                f"{count} spectra are too many for one figure: select up to {_MOST_PANELS} first"
            )
        return plot_panels(labelled_charts(self.joint, self.theory), ax)


def labelled_charts(
    joint: Spectrum, theory: Array | None, used: Array | None = None
) -> list[Chart]:
    """One for each spectrum that has a row in use. `theory` has a value for each row."""
    spectra, charts = CrossSpectra(joint), []
    for (a, b, name), rows in zip(
        spectra.labels, np.split(np.arange(len(joint)), len(spectra.labels)), strict=True
    ):
        if used is None or used[rows].any():
            own = None if theory is None or np.isnan(theory[rows]).all() else theory[rows]
            chart = chart_of({default_label(joint): _one(joint, (a, b, name))}, own)
            is_log = chart.logarithmic and a == b and name[0] == name[1]
            charts.append(replace(chart, title=f"{a} x {b}, {name}", logarithmic=is_log))
    return charts
