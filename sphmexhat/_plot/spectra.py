"""Plots against scale."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from .._base.arrays import Array, ratio
from .._base.text import literal
from .limits import include, left_out_of_limits, point_beyond_limits
from .records import Chart, Points, setting_limits

# The Okabe-Ito palette, safe for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv"
_MOST_IN_LEGEND = 12
_LIMIT = 2  # errors
_DASHED: dict[str, Any] = {"linestyle": "--", "linewidth": 1}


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


def _finish(panels: list[Axes], xlabel: str, linear: bool) -> Axes:
    panels[-1].set_xlabel(xlabel)
    panels[0].set_xscale("linear" if linear else "log")
    low, high = panels[0].get_xlim()
    if not linear and high < 300 * low:  # few decades: label 1, 2 and 5 plainly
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


def _points(
    ax: Axes, x: Array, y: Array, error: Array, filled: Array, used: Array, **style: Any
) -> Any:
    """Draw error bars, hollow where not `filled`. Only the `used` ones set the y limits."""
    style = {"linestyle": "none", "elinewidth": 1, **style}
    with left_out_of_limits(ax):
        drawn = ax.errorbar(x[filled], y[filled], error[filled], **style)
        style |= {"markerfacecolor": "white", "label": None}
        ax.errorbar(x[~filled], y[~filled], error[~filled], **style)
    include(ax, np.concatenate([(y + sign * error)[used] for sign in (-1, 0, 1)]))
    if not used.all():
        point_beyond_limits(ax, x[~used], y[~used], style["color"])
    return drawn


def _series(
    ax: Axes, s: Points, used: Array, logarithmic: bool, style: dict[str, Any]
) -> dict[str, Any]:
    """Draw the points, as limits where the axis cannot hold them. Gives the legend's entries."""
    limit = (s.y <= 0) & logarithmic
    y = np.where(limit, np.nan, s.y)
    entries = {literal(s.label): _points(ax, s.x, y, s.error, s.filled, used, **style)}
    limit, top, colour = limit & (s.error > 0), _LIMIT * s.error, style["color"]
    with left_out_of_limits(ax):
        if s.extent is not None:
            ax.hlines(y, *s.extent, color=colour, linewidth=1)
        if limit.any():
            arrow: dict[str, Any] = {"linestyle": "none", "marker": r"$\downarrow$", "ms": 10}
            arrows = ax.plot(s.x[limit], top[limit], color=colour, **arrow)
            entries[f"negative: limit at {_LIMIT} errors"] = arrows[0]
    include(ax, top[limit & used])
    return entries


def _residuals(ax: Axes, s: Points, used: Array, first: Points, style: dict[str, Any]) -> None:
    """In units of the error. Points without errors of their own take those of the `first`."""
    own = bool(np.any(s.error > 0))
    residual = ratio(s.y - s.theory, s.error if own else first.error)
    _points(ax, s.x, residual, np.full(s.x.size, float(own)), s.filled, used, **style)


def _curve(ax: Axes, curve: tuple[Array, Array], span: Array, **style: Any) -> Any:
    """Draw a line. It sets the y limits only over the range of x that `span` covers."""
    x, y = curve
    with left_out_of_limits(ax):
        (line,) = ax.plot(x, y, **style)
    include(ax, y[(span.min() <= x) & (x <= span.max())])
    return line


def _behind(ax: Axes, chart: Chart, span: Array) -> dict[str, Any]:
    """Draw the curves that have a value at every l. Gives the legend's entries."""
    curves: dict[str, tuple[Any, dict[str, Any]]] = {
        "raw anafast / f_sky": (chart.raw, {"color": "#F2CDB0", "linewidth": 0.7}),
        "theory": (chart.curve, {"color": "0.55", "linewidth": 1.2}),
    }
    return {
        label: _curve(ax, curve, span, zorder=1, **style)
        for label, (curve, style) in curves.items()
        if curve is not None
    }


def legend_entries(ax: Axes) -> dict[str, Any]:
    """The artists in the legend, by label. Its own copy of an error bar lacks the marker."""
    if (legend := ax.get_legend()) is None:
        return {}
    artists, labels = ax.get_legend_handles_labels()
    originals = dict(zip(labels, artists, strict=True))
    copies = zip(
        (text.get_text() for text in legend.get_texts()), legend.legend_handles, strict=True
    )
    return {label: originals.get(label, copy) for label, copy in copies}


def _legend(ax: Axes, entries: dict[str, Any]) -> None:
    """With the entries of an earlier plot on the same Axes. A user's `ax.legend()` keeps them."""
    for label, artist in entries.items():
        artist.set_label(label)
    entries = legend_entries(ax) | entries
    labels = list(entries)[:_MOST_IN_LEGEND]
    if labels not in (["Mexican hat"], ["bands"]):
        ax.legend([entries[label] for label in labels], labels, frameon=False)


def plot_chart(chart: Chart, ax: Axes | None) -> Axes:
    """The points, over a panel of residuals if they have a theory, and one for any asymmetry."""
    extra = (chart.series[0].theory is not None) + (chart.asymmetry is not None)
    return draw_chart(chart, _panels(ax, extra))


def draw_chart(chart: Chart, panels: list[Axes]) -> Axes:
    """`plot_chart`, on panels that are already there."""
    first, main = chart.series[0], panels[0]
    entries: dict[str, Any] = {}
    uses = setting_limits(chart.series)
    span = np.concatenate([s.x[used] for s, used in zip(chart.series, uses, strict=True)])
    for number, (s, used) in enumerate(
        zip(chart.series, uses, strict=True), len(main.containers) // 2
    ):
        style = _style(number) | ({} if s.extent is None else {"markersize": 3.5})
        entries |= _series(main, s, used, chart.logarithmic, style)
        if s.curve is not None:
            entries["filtered theory"] = _curve(main, s.curve, span, c=style["color"], **_DASHED)
        if s.theory is not None:
            _residuals(panels[1], s, used, first, style)
    if first.theory is not None:
        order = np.argsort(first.x)
        theory = first.x[order], first.theory[order]
        entries[chart.theory_label] = _curve(main, theory, span, color="k", **_DASHED)
        panels[1].axhline(0, color="k", **_DASHED)
        panels[1].set_ylabel("residual / error")
    _legend(main, entries | _behind(main, chart, span))
    main.set_ylabel(chart.ylabel)
    if chart.title:
        main.set_title(literal(chart.title), fontsize="medium", wrap=True)
    if chart.logarithmic:
        main.set_yscale("log", nonpositive="clip")
    elif main.get_ylim()[0] < 0 < main.get_ylim()[1]:
        main.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    if (a := chart.asymmetry) is not None:  # it stands under the points that it compares
        (used,) = setting_limits([a])
        _points(panels[-1], first.x, a.y, a.error, a.filled, used, color="k", marker="o")
        panels[-1].axhline(0, color="k", **_DASHED)
        panels[-1].set_ylabel(a.label)
    return _finish(panels, chart.xlabel, first.extent is not None)


def plot_simulation(
    k: Array,
    power: Array,
    scatter: Array,
    expected: Array,
    theory: Array,
    predicted: Array,
    xlabel: str,
    ax: Axes | None,
    *,
    linear: bool = False,
) -> Axes:
    """The mean of `power` [realisation, scale] and its scatter, over their predictions."""
    top, low = panels = _panels(ax, 1)
    count, filled = len(power), np.ones(k.size, bool)
    pairs = (("expected, with the mask", expected), ("theory, without", theory))
    for number, (label, model) in enumerate(pairs):
        error = ratio(scatter / np.sqrt(count), model)
        _points(
            top,
            k,
            ratio(power.mean(axis=0), model),
            error,
            filled,
            filled,
            label=f"mean / {label}",
            **_style(number),
        )
    top.legend(frameon=False)
    top.set_ylabel(f"mean of {count} / prediction")
    spread = ratio(scatter, predicted)
    _points(low, k, spread, spread / np.sqrt(2 * count), filled, filled, **_style(0))
    low.set_ylabel("scatter / error")
    for panel in panels:
        panel.axhline(1, color="k", **_DASHED)
    return _finish(panels, xlabel, linear)
