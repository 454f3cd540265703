"""Several spectra of temperature and polarisation, which share one covariance."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy.table import Table, vstack

from .._base.arrays import Array
from .._base.errors import InputError
from .._core.components import NAMES, autos
from .._plot.records import Chart
from .base import Result
from .columns import as_printed, as_saved
from .figures import chart_of, default_label
from .header import describe
from .likelihood import as_sacc
from .passband import filtered_theory
from .simulation import Simulation, offset_charts, simulation_from, with_offsets
from .spectrum import (
    Spectrum,
    known_unit,
    origin_of,
    part_of,
    spectrum_from,
    stored_origin,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JOINT_ONLY = ("components", "masked_spectrum", "plain_power", "window_error", "excess_power")


def rows_of(joint: Spectrum | Simulation, name: str) -> slice:
    """Where one spectrum stands among the rows of a result that holds several in turn."""
    names = joint.meta["components"]
    if (key := str(name).upper()) not in names:
        raise KeyError(f"there is no spectrum {name!r}: choose from {', '.join(names)}")
    size = joint.k.size // len(names)
    return slice(names.index(key) * size, (names.index(key) + 1) * size)


def _own_meta(meta: Mapping[str, Any], name: str) -> dict[str, Any]:
    own = {key: value for key, value in meta.items() if key not in _JOINT_ONLY}
    f_sky = min(meta["f_sky"] if letter == "T" else meta["pol_f_sky"] for letter in name)
    return own | {"spectrum": name, "f_sky": f_sky}


def one_spectrum(joint: Spectrum, name: str) -> Spectrum:
    rows, origin = rows_of(joint, name), origin_of(joint)
    place = rows.start // origin.scales.size
    own = (autos(origin.data.power) + origin.noise)[list(origin.pairs[place])][:, origin.scales]
    meta = _own_meta(joint.meta, str(name).upper()) | {"field_power": own.tolist()}
    return part_of(joint, [place], meta=meta)


def charts_of(
    joint: Spectrum,
    theory: Array | None,
    curves: Mapping[str, Array] | None = None,
    used: Array | None = None,
) -> list[Chart]:
    """One for each spectrum that has a row in use. `theory` has a value for every row."""
    charts = []
    for name in joint.meta["components"]:
        if used is not None and not used[rows_of(joint, name)].any():
            continue
        own = None if theory is None else theory[rows_of(joint, name)]
        chart = chart_of(
            {default_label(joint): one_spectrum(joint, name)}, own, (curves or {}).get(name)
        )
        charts.append(
            replace(chart, title=name, logarithmic=chart.logarithmic and name[0] == name[1])
        )
    return charts


def _stacked(tables: Mapping[str, Table], meta: Mapping[str, Any]) -> Table:
    for name, table in tables.items():
        table.add_column([name] * len(table), name="spectrum", index=0)
        table.meta = {}
    return Table(vstack(list(tables.values())), meta=dict(meta))


@dataclass(frozen=True, eq=False, repr=False)
class PolSpectra(Result, Mapping[str, Spectrum]):
    """A mapping from TT, EE, BB, TE, EB and TB to each `Spectrum`, in healpy's order.

    Without temperature there are EE, BB and EB. Between two maps, ET, BE and BT follow: the first
    letter is always that of the first map.

    Attributes
    ----------
    covariance
        The joint one, spectrum by spectrum in the mapping's order, and scale by scale within each.
    joint
        All the rows as one `Spectrum`, in that order.
    """

    joint: Spectrum

    def __getitem__(self, name: str) -> Spectrum:
        return one_spectrum(self.joint, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.meta["components"])

    def __len__(self) -> int:
        return len(self.meta["components"])

    @property
    def meta(self) -> dict[str, Any]:
        """Every option. "sign_of_u" gives the convention, and whether it was only assumed."""
        return self.joint.meta

    @property
    def covariance(self) -> Array:
        return self.joint.covariance

    @property
    def dl_covariance(self) -> Array:
        """The joint covariance of l (l + 1) C_l / 2 pi."""
        return self.joint.dl_covariance

    @property
    def windows(self) -> dict[str, dict[str, Array]] | None:
        """[measured][true][band, l]: `windows["BB"]["EE"]` is the leak of E into B.

        It is None where `Spectrum.windows` is.
        """
        if (blocks := origin_of(self.joint).windows) is None:
            return None
        zeros = np.broadcast_to(0.0, next(iter(blocks[0].values())).shape)
        true = [name for name in NAMES[:6] if self.meta["stokes"] == "IQU" or "T" not in name]
        return {
            name: {x: own.get(x, zeros) for x in true}
            for name, own in zip(self, blocks, strict=True)
        }

    @property
    def expected(self) -> dict[str, Array] | None:
        """For bands with a theory: the mean measurement of each spectrum, with every leak."""
        if (rows := self.joint.expected) is None:
            return None
        return {name: rows[rows_of(self.joint, name)] for name in self}

    def select(
        self,
        spectra: str | Iterable[str] | None = None,
        *,
        lmin: float | None = None,
        lmax: float | None = None,
    ) -> Self:
        """These spectra, in this order, with their covariance and windows.

        `lmin` and `lmax` are as in `Spectrum.select`.
        """
        given = self if spectra is None else [spectra] if isinstance(spectra, str) else spectra
        names, held = list(dict.fromkeys(str(name).upper() for name in given)), list(self)
        if not names or not set(names) <= set(held):
            raise InputError(f"cannot select {names}: choose from {', '.join(held)}")
        meta = {**self.meta, "components": names}
        return type(self)(part_of(self.joint, list(map(held.index, names)), lmin, lmax, meta))

    def to_sacc(self) -> Any:
        """The bands, their covariance and their windows as a `sacc.Sacc`, for a likelihood.

        Values and windows are those of C_l, with the beams divided out. It needs the [sacc] extra.
        """
        return as_sacc(self.joint)

    def to_table(self) -> Table:
        """All the spectra's rows, behind a column of their names."""
        return _stacked({name: one.to_table() for name, one in self.items()}, self.meta)

    def _shown(self) -> Table:
        return as_printed(self.to_table(), self.meta)

    def _stored(self) -> Table:
        table = self.to_table()
        table["covariance"] = self.covariance * self.joint.unit**2
        return stored_origin(as_saved(table, self.joint.sigma), self.joint)

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        return cls(spectrum_from(table))

    def _title(self) -> str:
        return describe(self.meta, self.joint.unit)

    def plot(self, theory: Any = None, *, ax: Any = None) -> "Figure":
        """Plot a panel for each spectrum, with residuals if there is a theory.

        `theory` is anything that `PolEstimator.theory` takes. `ax` lists one Axes a spectrum.
        """
        from .._plot.panels import plot_panels

        if theory is None:
            return plot_panels(charts_of(self.joint, self.joint.theory), ax)
        found = {
            name: filtered_theory(theory, one.sigma, one.meta, known_unit(one))
            for name, one in self.items()
        }
        filtered = np.concatenate([values for values, _ in found.values()])
        return plot_panels(
            charts_of(self.joint, filtered, {n: cl for n, (_, cl) in found.items()}), ax
        )


def _expected(joint: Simulation, rows: slice) -> Array:
    return joint.expected[rows]


@dataclass(frozen=True, eq=False, repr=False)
class PolSimulation(Result, Mapping[str, Simulation]):
    """A mapping from each spectrum's name to its `Simulation`. It prints as a validation table.

    `joint` holds all the rows as one `Simulation`, and so their joint `covariance`.
    """

    joint: Simulation

    def __getitem__(self, name: str) -> Simulation:
        joint, rows = self.joint, rows_of(self.joint, name)
        return replace(
            joint,
            power=joint.power[:, rows],
            meta=_own_meta(joint.meta, str(name).upper()),
            _expect=partial(_expected, joint, rows),
            **{key: getattr(joint, key)[rows] for key in ("sigma", "k", "theory", "error")},
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self.joint.meta["components"])

    def __len__(self) -> int:
        return len(self.joint.meta["components"])

    @property
    def covariance(self) -> Array:
        return self.joint.covariance

    def to_table(self) -> Table:
        """Mean and scatter beside their predictions. `offset` is mean - expected, in error bars."""
        table = _stacked({name: one.to_table() for name, one in self.items()}, self.joint.meta)
        return with_offsets(table, self.joint)

    def _stored(self) -> Table:
        table = self.to_table()
        table["sigma"], table["power"] = self.joint.sigma, self.joint.power.T * self.joint.unit
        return table

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        return cls(simulation_from(table))

    def _title(self) -> str:
        count = len(self.joint.power)
        first = describe(self.joint.meta, self.joint.unit)
        return f"{first}\n{count} realisations, so offsets are good to {count**-0.5:.2g}"

    def plot(self, *, ax: Any = None) -> "Figure":
        """Plot each spectrum's mean less its prediction, and its scatter, in error bars."""
        from .._plot.panels import plot_panels

        return plot_panels(offset_charts(self.joint, list(self)), ax)
