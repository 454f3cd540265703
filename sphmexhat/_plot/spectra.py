"""Plots against scale."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from .._base.arrays import Array, ratio
from .._base.text import literal
from .records import Chart, Points

# The Okabe-Ito palette, safe for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv"
_MOST_IN_LEGEND = 12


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


def _finish(panels: list[Axes], xlabel: str) -> Axes:
    panels[-1].set_xlabel(xlabel)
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


def _draw(panels: list[Axes], series: list[Points]) -> None:
    main, first, handles, labels = panels[0], series[0], [], []
    for number, s in enumerate(series, len(main.containers) // 2):
        style = _style(number)
        handles.append(_points(main, s.x, s.y, s.error, s.filled, **style))
        labels.append(literal(s.label))
        if s.theory is not None:
            residual = ratio(s.y, s.theory) - 1
            _points(panels[1], s.x, residual, ratio(s.error, s.theory), s.filled, **style)
    if first.theory is not None:
        order = np.argsort(first.x)
        handles += main.plot(first.x[order], first.theory[order], "k--", linewidth=1)
        labels.append("filtered theory")
        panels[1].axhline(0, color="k", linestyle="--", linewidth=1)
        panels[1].set_ylabel("data / theory \N{MINUS SIGN} 1")
    if (earlier := main.get_legend()) is not None:
        named = zip(earlier.legend_handles, earlier.get_texts(), strict=True)
        kept = [(h, t.get_text()) for h, t in named if t.get_text() not in labels]
        handles, labels = [h for h, _ in kept] + handles, [t for _, t in kept] + labels
    if 1 < len(labels) <= _MOST_IN_LEGEND or labels[0] != "Mexican hat":
        main.legend(handles[:_MOST_IN_LEGEND], labels[:_MOST_IN_LEGEND], frameon=False)


def plot_chart(chart: Chart, ax: Axes | None) -> Axes:
    """The points, over a panel of residuals if they have a theory, and one for any asymmetry."""
    panels = _panels(ax, (chart.series[0].theory is not None) + (chart.asymmetry is not None))
    if chart.curve is not None:
        panels[0].plot(*chart.curve, color="0.7", label="theory")
        panels[0].legend()
    _draw(panels, chart.series)
    panels[0].set_ylabel(chart.ylabel)
    if chart.title:
        panels[0].set_title(literal(chart.title), fontsize="medium")
    if chart.logarithmic:
        panels[0].set_yscale("log")
    if (s := chart.asymmetry) is not None:
        _points(panels[-1], s.x, s.y, s.error, s.filled, color="k", marker="o")
        panels[-1].axhline(0, color="k", linestyle="--", linewidth=1)
        panels[-1].set_ylabel(s.label)
    return _finish(panels, chart.xlabel)


def plot_simulation(
    k: Array,
    power: Array,
    scatter: Array,
    expected: Array,
    theory: Array,
    predicted: Array,
    xlabel: str,
    ax: Axes | None,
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
            label=f"mean / {label}",
            **_style(number),
        )
    top.legend(frameon=False)
    top.set_ylabel(f"mean of {count} / prediction")
    spread = ratio(scatter, predicted)
    _points(low, k, spread, spread / np.sqrt(2 * count), filled, **_style(0))
    low.set_ylabel("scatter / error")
    for panel in panels:
        panel.axhline(1, color="k", linestyle="--", linewidth=1)
    return _finish(panels, xlabel)
