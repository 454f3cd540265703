"""The result of every geometry."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import astropy.units as u
import numpy as np
from astropy.table import Column, Table
from scipy.special import gammaln

from .._base.arrays import Array
from .._base.errors import InputError
from .._core.components import autos
from .._io.results import ATTACHED
from .base import Result
from .columns import as_printed, as_saved, scale_columns
from .figures import chart_of, default_label
from .header import describe
from .likelihood import as_sacc
from .origin import Origin, packed, unpacked
from .passband import effective_ell, filtered_theory
from .upgrade import rebuilt_origin

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IN_POWER_UNITS = ("theory", "noise", "anafast")
_NUMBERS = ("bias", "ell_eff")
_DERIVED = ("dl", "dl_error", "ell_eff", "dl_eff", "dl_eff_error")
OPTIONAL = (*_IN_POWER_UNITS, "bias", "expected")
_FLAT_IN_META = ("plain_power", "window_error")


def power_law_bias(slope: float, ndim: int) -> float:
    """Measured over true power for P = k^slope in `ndim` dimensions (the paper's appendix B)."""
    if not -ndim - 4 < slope < np.inf:
        raise InputError(
            f"slope={slope!r} is not allowed: in {ndim} dimensions the filtered power diverges "
            f"unless the slope is above {-ndim - 4}"
        )
    half = ndim / 2 + 2
    return float(2 ** (-slope / 2) * np.exp(gammaln(half + slope / 2) - gammaln(half)))


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Result):
    """Power by scale, in the order asked for. On the sky `k` is l and `power` is C_l.

    Attributes
    ----------
    sigma
        Widths of the filters.
    k, power, error
        [scale]. `unit` is that of `power` and `error`.
    covariance
        [scale, scale].
    reliable
        False where the scale is too narrow for the sampling or the beam, or too wide for the
        footprint.
    meta
        Every option, the kept fraction and the package's version.
    theory
        The theory through the filter, if one was given.
    noise
        The noise power that was subtracted, if any.
    bias
        What the power was divided by, if it was debiased or corrected.
    anafast
        anafast through the filter, in the result of `compare_anafast`.
    expected
        For bands with a theory: its mean measurement, with what the mask leaks between bands.
    origin
        What it was made from, for `debias` and `fit`. It is not public, and may change.
    """

    sigma: u.Quantity
    k: Array
    power: Array
    covariance: Array
    reliable: Array
    unit: u.UnitBase
    meta: dict[str, Any]
    theory: Array | None = None
    noise: Array | None = None
    bias: Array | None = None
    anafast: Array | None = None
    expected: Array | None = field(default=None, kw_only=True)
    if TYPE_CHECKING:
        origin: Origin | None = field(default=None, kw_only=True)
    else:  # it is no field, as it is no part of the result's value; but `replace` keeps it
        origin: InitVar[Origin | None] = field(default=None, kw_only=True)

    def __post_init__(self, *origin: Origin | None) -> None:
        super().__post_init__()
        vars(self).update(zip(["origin"], origin, strict=False))

    def __len__(self) -> int:
        return self.k.size

    @property
    def error(self) -> Array:
        """Standard error of the power."""
        error = np.sqrt(self.covariance.diagonal())
        error.flags.writeable = False
        return error

    @property
    def _on_sky(self) -> bool:
        return self.meta["geometry"] == "sky"

    def _sky_only(self, values: Array) -> Array:
        if not self._on_sky:
            raise AttributeError("only a spectrum of the sky has this: use k, power and error")
        values.flags.writeable = False
        return values

    @property
    def ell(self) -> Array:
        """Multipoles, with l (l + 1) = 2 / sigma^2."""
        return self._sky_only(self.k)

    @property
    def cl(self) -> Array:
        """C_l."""
        return self._sky_only(self.power)

    def _as_dl(self, ell: Array, cl: Array) -> Array:
        return self._sky_only(ell * (ell + 1) * cl / (2 * np.pi))

    @property
    def dl(self) -> Array:
        """l (l + 1) C_l / 2 pi. With a beam, `dl_eff` is nearer to the sky's D_l."""
        return self._as_dl(self.ell, self.power)

    @property
    def dl_error(self) -> Array:
        """Standard error of `dl`."""
        return self._as_dl(self.ell, self.error)

    @property
    def dl_covariance(self) -> Array:
        """[scale, scale]: the covariance of `dl`."""
        factor = self._as_dl(self.ell, np.ones(len(self)))
        return self._sky_only(self.covariance * factor * factor[:, None])

    @property
    def windows(self) -> Array | None:
        """[band, l]: `windows @ cl` is the mean of `cl`, under the mask and the map's own gaps.

        For one of several spectra it is the window on its own true spectrum. It is None for the
        paper's filters, whose estimator has `windows()`, and after any file but FITS.
        """
        blocks = None if self.origin is None else self.origin.windows
        return None if blocks is None or len(blocks) > 1 else next(iter(blocks[0].values()))

    @cached_property
    def _ell_eff(self) -> Array:
        if self.edges is None and (
            spectra := self.meta.get("components") or self.meta.get("labels")
        ):
            if "labels" in self.meta:  # each pair of fields has its own, which its spectra give
                return self.k
            sigma = self.sigma[: len(self) // len(spectra)]
            return np.concatenate(
                [effective_ell(sigma, self.meta | {"spectrum": x}) for x in spectra]
            )
        is_filtered = self._on_sky and self.edges is None
        return effective_ell(self.sigma, self.meta) if is_filtered else self.k

    @property
    def ell_eff(self) -> Array:
        """Where a flat D_l is recovered exactly. Beam and pixel window move it below `ell`."""
        return self._sky_only(self._ell_eff)

    @property
    def dl_eff(self) -> Array:
        """D_l at `ell_eff`."""
        return self._as_dl(self.ell_eff, self.power)

    @property
    def dl_eff_error(self) -> Array:
        """Standard error of `dl_eff`."""
        return self._as_dl(self.ell_eff, self.error)

    def _recorded(self, name: str) -> Array | None:
        if self.meta.get(name) is None:
            return None
        values = np.array(self.meta[name])
        values.flags.writeable = False
        return values

    @property
    def edges(self) -> Array | None:
        """Band i holds edges[i] <= l < edges[i + 1]. None for Mexican-hat scales."""
        return self._recorded("bands")

    @property
    def template_coefficients(self) -> Array | None:
        """[template], or [map, template] for a cross-spectrum: what was subtracted, if any."""
        return self._recorded("template_coefficients")

    @property
    def error_fsky(self) -> Array:
        """The paper's error, from the measured power with its noise."""
        f_sky, origin = self.meta.get("f_sky", np.nan), origin_of(self)
        if self.edges is None:
            modes = (2 * self.ell + 1) * 1.155 * self.ell * f_sky
        else:
            modes = np.resize(np.diff(self.edges**2), len(self)) * f_sky
        own = autos(origin.data.power) + origin.noise
        a, b = (
            own[list(side)][:, origin.scales].ravel() for side in zip(*origin.pairs, strict=True)
        )
        bias = 1 if self.bias is None else self.bias
        total = self.power if self.noise is None else self.power + self.noise / bias
        is_auto = np.repeat([i == j for i, j in origin.pairs], origin.scales.size)
        between = np.sqrt((np.abs(a * b) / bias**2 + total**2) / modes)
        return self._sky_only(np.where(is_auto, np.abs(total) * np.sqrt(2 / modes), between))

    def select(self, *, lmin: float | None = None, lmax: float | None = None) -> "Spectrum":
        """The bands that lie wholly from `lmin` to `lmax`, or the scales that peak there.

        The covariance and the windows come along, and the result can still be fitted.
        """
        return part_of(self, range(len(origin_of(self).pairs)), lmin, lmax)

    def corrected(self, slope: float) -> "Spectrum":
        """With the filter's normalisation bias for P = k^slope divided out."""
        if self.meta.get("corrected_slope") is not None:
            raise InputError("this spectrum is already corrected: correct the original instead")
        if self.edges is not None:
            raise InputError("bands have no such bias, which is the Mexican hat's: leave them be")
        bias = power_law_bias(slope, self.meta["ndim"])
        return replace(
            self,
            power=self.power / bias,
            covariance=self.covariance / bias**2,
            theory=None if self.theory is None else self.theory / bias,
            bias=np.full(len(self), bias) if self.bias is None else self.bias * bias,
            meta={**self.meta, "corrected_slope": float(slope)},
            origin=origin_of(self).divided(bias),
        )

    def to_sacc(self) -> Any:
        """The bands, their covariance and their windows as a `sacc.Sacc`, for a likelihood.

        Values and windows are those of C_l, with the beams divided out. It needs the [sacc] extra.
        """
        return as_sacc(self)

    def to_table(self) -> Table:
        """One row a scale; the columns bear the attributes' names. Each error follows its value."""
        table = Table(scale_columns(self.sigma, self.k, self.meta), meta=dict(self.meta))
        names = ("cl", "error", "error_fsky") if self._on_sky else ("power", "error")
        for name in (*names, *OPTIONAL, *(_DERIVED if self._on_sky else ())):
            if (values := getattr(self, name)) is not None:
                table[name] = Column(values, unit=None if name in _NUMBERS else self.unit)
        table["reliable"] = self.reliable
        return table

    def _shown(self) -> Table:
        return as_printed(self.to_table(), self.meta)

    def _stored(self) -> Table:
        table = self.to_table()
        table["covariance"] = Column(self.covariance, unit=self.unit**2)
        return stored_origin(as_saved(table, self.sigma), self)

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        return cast(Self, spectrum_from(table))

    def _title(self) -> str:
        return describe(self.meta, self.unit)

    def plot(
        self, theory: Any = None, *, ax: "Axes | None" = None, label: str | None = None
    ) -> "Axes":
        """Plot the power (D_l on the sky), with unreliable scales hollow.

        With a beam, the points are `dl_eff` at `ell_eff`.

        With a theory, from the measurement or given here, a residual panel is added. `theory`
        is either one value a scale or, on the sky, anything that `SkyEstimator.theory` takes.
        """
        from .._plot.spectra import plot_chart

        if self.meta.keys() & {"components", "labels"}:
            raise InputError("these are the rows of several spectra: plot the result that has them")
        cl = None
        if theory is None:
            theory = self.theory
        elif np.shape(theory) != self.k.shape:
            if not self._on_sky:
                raise InputError("theory needs one value a scale: pass estimator.theory(model)")
            theory, cl = filtered_theory(theory, self.sigma, self.meta, known_unit(self))
        return plot_chart(chart_of({label or default_label(self): self}, theory, cl), ax)


def known_unit(spectrum: Spectrum) -> u.UnitBase | None:
    """The unit of the power, unless the data had none."""
    return spectrum.unit if spectrum.meta["unit_known"] else None


def origin_of(spectrum: Spectrum) -> Origin:
    return spectrum.origin or rebuilt_origin(spectrum)


def part_of(
    joint: Spectrum,
    places: Sequence[int],
    lmin: float | None = None,
    lmax: float | None = None,
    meta: dict[str, Any] | None = None,
) -> Spectrum:
    """Some of the spectra whose rows a result holds in turn, in a range of l, with another meta."""
    origin, meta, edges = origin_of(joint), dict(meta or joint.meta), joint.edges
    k = joint.k[: origin.scales.size]
    first, last = (k, k) if edges is None else (edges[:-1], edges[1:] - 1)
    low, high = (-np.inf if lmin is None else lmin), (np.inf if lmax is None else lmax)
    if not (kept := np.flatnonzero((first >= low - 1e-9) & (last <= high + 1e-9))).size:
        raise InputError(
            f"no row lies wholly from lmin={lmin} to lmax={lmax}: widen that range, as they span "
            f"{first.min():.4g} to {last.max():.4g}"
        )
    rows = (np.array(places)[:, None] * k.size + kept).ravel()
    if edges is not None:
        meta["bands"] = edges[kept[0] : kept[-1] + 2].tolist()
    meta |= {key: [meta[key][row] for row in rows] for key in _FLAT_IN_META if key in meta}
    arrays = {key: getattr(joint, key) for key in ("sigma", "k", "power", "reliable", *OPTIONAL)}
    return replace(
        joint,
        covariance=joint.covariance[np.ix_(rows, rows)],
        meta=meta,
        origin=origin.part(places, kept),
        **{key: values[rows] for key, values in arrays.items() if values is not None},
    )


def origin_record(spectrum: Spectrum) -> dict[str, Any]:
    """What a file's meta holds of a spectrum's origin, with the windows attached."""
    if (origin := spectrum.origin) is None:
        return {}
    record = packed(origin)
    if origin.windows is not None:
        record["windows"] = [list(own) for own in origin.windows]
        record[ATTACHED] = np.array([block for own in origin.windows for block in own.values()])
    return {"origin": record}


def stored_origin(table: Table, spectrum: Spectrum) -> Table:
    table.meta |= origin_record(spectrum)
    return table


def origin_from(record: dict[str, Any] | None) -> Origin | None:
    """The inverse of `origin_record`."""
    if record is None or ATTACHED not in record:
        return None if record is None else unpacked(record)
    record[ATTACHED].flags.writeable = False
    blocks = iter(record[ATTACHED])
    windows = (
        {label if isinstance(label, str) else tuple(label): next(blocks) for label in labels}
        for labels in record["windows"]
    )
    return replace(unpacked(record), windows=tuple(windows))


def spectrum_from(table: Table) -> Spectrum:
    """The spectrum whose rows a saved table holds."""
    k, power = ("ell", "cl") if table.meta["geometry"] == "sky" else ("k", "power")
    origin = origin_from((meta := dict(table.meta)).pop("origin", None))
    return Spectrum(
        sigma=table["sigma"].quantity,
        k=np.array(table[k], float),
        power=np.array(table[power], float),
        covariance=np.array(table["covariance"], float).reshape(len(table), len(table)),
        reliable=np.array(table["reliable"], bool),
        unit=table[power].quantity.unit,
        meta=meta,
        origin=origin,
        **{name: np.array(table[name], float) for name in OPTIONAL if name in table.colnames},
    )
