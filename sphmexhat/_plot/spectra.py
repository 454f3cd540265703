"""Plots against scale."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from .._base.arrays import Array, ratio
from .._base.types import PathLike
from .._io.output import FIGURE_ENDINGS, atomic, ending_of
from .._io.results import printable

if TYPE_CHECKING:
    from .._estimators.simulate import Simulation
    from .._results.spectrum import Spectrum
    from .._studies.regions import Hemispheres

# The Okabe-Ito palette, safe for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv"
_MOST_IN_LEGEND = 12


def literal(text: str) -> str:
    """Users' text, safe from being read as mathematics."""
    return printable(text).replace("$", r"\$")


def _panels(ax: Axes | None, extra: int) -> list[Axes]:
    """The main panel and `extra` low ones under it, within the space of `ax` if given."""
    heights = [3] + [1.2] * extra
    if ax is None:
        figure = plt.figure(figsize=(7, 4.2 + 1.3 * extra), layout="constrained")
        return list(
            figure.subplots(1 + extra, sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        )
    if not extra:
        return [ax]
    below = getattr(ax, "_sphmexhat_panels", [])
    if len(below) < extra:  # a second plot on the same Axes shares the panels of the first
        from mpl_toolkits.axes_grid1 import make_axes_locatable

        divider = make_axes_locatable(ax)
        below = [divider.append_axes("bottom", "40%", pad=0.1, sharex=ax) for _ in range(extra)]
    return [ax, *below[:extra]]


def _finish(panels: list[Axes], meta: Mapping[str, Any], sigma: Any) -> Axes:
    unit = str(sigma.unit**-1)
    label = "frequency" if meta["geometry"] == "series" else "$k$"
    label += f" [{literal(unit)}]" if unit else ""
    panels[-1].set_xlabel(r"multipole $\ell$" if meta["geometry"] == "sky" else label)
    panels[0].set_xscale("log")
    low, high = panels[0].get_xlim()
    if high < 300 * low:  # few decades: label 1, 2 and 5 plainly
        panels[0].xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        panels[0].xaxis.set_major_formatter("{x:g}")
        panels[0].xaxis.set_minor_formatter(ticker.NullFormatter())
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False, which="both")
    vars(panels[0])["_sphmexhat_panels"] = panels[1:]
    return panels[0]


def _style(number: int) -> dict[str, Any]:
    """The first series is the largest, so that it shows behind those that agree with it."""
    colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3.5 if number else 6.5}


def _points(ax: Axes, x: Array, y: Array, error: Array, filled: Array, **style: Any) -> Any:
    """Error bars, with hollow markers where not `filled`."""
    style = {"linestyle": "none", "elinewidth": 1, **style}
    drawn = ax.errorbar(x[filled], y[filled], error[filled], **style)
    style |= {"markerfacecolor": "white", "label": None}
    ax.errorbar(x[~filled], y[~filled], error[~filled], **style)
    return drawn


def _draw(panels: list[Axes], spectra: Mapping[str, "Spectrum"], theory: Any) -> None:
    first = next(iter(spectra.values()))
    on_sky = first.meta["geometry"] == "sky"

    def weight(k: Array) -> Array:
        return k * (k + 1) / (2 * np.pi) if on_sky else np.ones(k.size)

    series = [(label, s, s.power, s.error) for label, s in spectra.items()]
    if first.anafast is not None:
        series.append(("anafast / f_sky", first, first.anafast, np.zeros(len(first))))
    main, handles, labels = panels[0], [], []
    for number, (label, s, power, error) in enumerate(series, len(main.containers) // 2):
        style = _style(number)
        scale = weight(s.k)
        handles.append(_points(main, s.k, scale * power, scale * error, s.reliable, **style))
        labels.append(literal(label))
        if theory is not None:
            model = theory if s is first or s.theory is None else s.theory
            _points(
                panels[1], s.k, ratio(power, model) - 1, ratio(error, model), s.reliable, **style
            )
    if theory is not None:
        order = np.argsort(first.k)
        handles += main.plot(first.k[order], (weight(first.k) * theory)[order], "k--", linewidth=1)
        labels.append("filtered theory")
        panels[1].axhline(0, color="k", linestyle="--", linewidth=1)
        panels[1].set_ylabel("data / theory \N{MINUS SIGN} 1")
    if (earlier := main.get_legend()) is not None:
        named = zip(earlier.legend_handles, earlier.get_texts(), strict=True)
        kept = [(h, t.get_text()) for h, t in named if t.get_text() not in labels]
        handles, labels = [h for h, _ in kept] + handles, [t for _, t in kept] + labels
    if 1 < len(labels) <= _MOST_IN_LEGEND or labels[0] != "Mexican hat":
        main.legend(handles[:_MOST_IN_LEGEND], labels[:_MOST_IN_LEGEND], frameon=False)
    name = r"$\ell(\ell+1)\,C_\ell/2\pi$" if on_sky else "power"
    unit = first.unit.to_string("latex_inline")
    main.set_ylabel(f"{name} [{unit}]" if str(first.unit) else name)
    shown = np.concatenate([weight(s.k) * power for _, s, power, _ in series])
    if (shown > 0).any() and (not on_sky or np.nanmax(shown) > 100 * np.nanmin(shown) > 0):
        main.set_yscale("log")


def plot_spectra(
    spectra: Mapping[str, "Spectrum"], theory: Any, ax: Axes | None, cl: Array | None = None
) -> Axes:
    """`theory` is by scale. `cl` is an unfiltered C_l, drawn behind the rest."""
    panels = _panels(ax, int(theory is not None))
    if cl is not None:
        ell = np.arange(2, cl.size)
        panels[0].plot(ell, ell * (ell + 1) * cl[2:] / (2 * np.pi), color="0.7", label="theory")
        panels[0].legend()
    _draw(panels, spectra, theory)
    first = next(iter(spectra.values()))
    return _finish(panels, first.meta, first.sigma)


def plot_hemispheres(result: "Hemispheres", ax: Axes | None) -> Axes:
    north = result.north
    panels = _panels(ax, 1 + (north.theory is not None))
    _draw(panels, {"north": north, "south": result.south}, north.theory)
    low = panels[-1]
    _points(low, north.k, result.asymmetry, result.error, result.reliable, color="k", marker="o")
    low.axhline(0, color="k", linestyle="--", linewidth=1)
    low.set_ylabel("asymmetry")
    return _finish(panels, north.meta, north.sigma)


def plot_simulation(run: "Simulation", ax: Axes | None) -> Axes:
    top, low = panels = _panels(ax, 1)
    count, filled = len(run.power), np.ones(run.k.size, bool)
    pairs = (("expected, with the mask", run.expected), ("theory, without", run.theory))
    for number, (label, model) in enumerate(pairs):
        error = ratio(run.scatter / np.sqrt(count), model)
        _points(
            top,
            run.k,
            ratio(run.mean, model),
            error,
            filled,
            label=f"mean / {label}",
            **_style(number),
        )
    top.legend(frameon=False)
    top.set_ylabel(f"mean of {count} / prediction")
    spread = ratio(run.scatter, run.error)
    _points(low, run.k, spread, spread / np.sqrt(2 * count), filled, **_style(0))
    low.set_ylabel("scatter / error")
    for panel in panels:
        panel.axhline(1, color="k", linestyle="--", linewidth=1)
    return _finish(panels, run.meta, run.sigma)


def save(drawn: Any, path: PathLike, *, overwrite: bool) -> None:
    """Write the figure of an Axes, or a Figure, atomically, and close it."""
    ending = ending_of(path, FIGURE_ENDINGS)
    with atomic(path, overwrite=overwrite) as scratch:
        drawn.figure.savefig(scratch, format=ending[1:], dpi=130)
    plt.close(drawn.figure)
