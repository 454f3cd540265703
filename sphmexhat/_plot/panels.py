"""Several charts in one figure."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.errors import InputError
from .records import Chart
from .spectra import draw_chart, legend_entries, plot_chart


def _shape(count: int) -> tuple[int, int]:
    """The rows and columns of a grid that is about square."""
    rows = 1 if count <= 3 else -(-count // math.ceil(math.sqrt(count)))
    return rows, -(-count // rows)


def _without_repeated_labels(charts: Sequence[Chart], columns: int) -> list[Chart]:
    """Drop each x label that the chart below repeats, and each y label that the left one does."""
    charts, kept = list(charts), []
    for i, chart in enumerate(charts):
        if i + columns < len(charts) and charts[i + columns].xlabel == chart.xlabel:
            chart = replace(chart, xlabel="")
        if i % columns and charts[i - 1].ylabel == chart.ylabel:
            chart = replace(chart, ylabel="")
        kept.append(chart)
    return kept


def _take_legends(mains: Sequence[Axes]) -> dict[str, Any]:
    """Remove the panels' legends, and give their entries, each once."""
    entries: dict[str, Any] = {}
    for main in mains:
        entries |= legend_entries(main)
        if (legend := main.get_legend()) is not None:
            legend.remove()
    return entries


def _new_figure(charts: Sequence[Chart]) -> Figure:
    rows, columns = _shape(len(charts))
    residuals = [chart.series[0].theory is not None for chart in charts]
    heights = [3, 1][: 1 + any(residuals)]
    width = float(np.clip(13 / columns, 3, 5.5))
    size = width * columns, max(2.1, 0.65 * width) * sum(heights) / 3 * rows + 0.8
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    mains = []
    for i, chart in enumerate(_without_repeated_labels(charts, columns)):
        top, column = i // columns * len(heights), i % columns
        end = top + (1 if residuals[i] else len(heights))
        panels = [figure.add_subplot(grid[top:end, column])]
        if residuals[i]:
            panels.append(figure.add_subplot(grid[end, column], sharex=panels[0]))
        mains.append(draw_chart(chart, panels))
        if residuals[i]:
            panels[1].set_ylabel("" if column and residuals[i - 1] else "residual\n/ error")
        for panel in panels:
            panel.tick_params(labelsize="small", which="both")
            panel.yaxis.label.set_fontsize("small" if columns > 3 else "medium")
    if entries := _take_legends(mains):
        style: dict[str, Any] = {"ncols": 2 * columns, "frameon": False}
        figure.legend(entries.values(), entries, loc="outside lower center", **style)
    return figure


def plot_panels(charts: Sequence[Chart], ax: Any) -> Figure:
    """Draw a grid with one legend; or on the Axes that `ax` lists, with a legend in the first."""
    if ax is None:
        return _new_figure(charts)
    if np.size(ax) != len(charts):
        raise InputError(
            f"ax holds {np.size(ax)} Axes: give one for each of the {len(charts)} spectra"
        )
    mains = [plot_chart(chart, one) for chart, one in zip(charts, np.ravel(ax), strict=True)]
    _take_legends(mains[1:])
    return mains[0].figure  # type: ignore[return-value]
