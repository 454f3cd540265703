"""Several charts in one figure."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._base.errors import InputError
from .records import Chart
from .spectra import draw_chart, plot_chart


def plot_panels(charts: Sequence[Chart], ax: Any) -> Figure:
    """Three to a row, or on the Axes that `ax` lists. Only the first has a legend."""
    if ax is None:
        rows = -(-len(charts) // 3)
        figure = plt.figure(figsize=(13, 4.2 * rows), layout="constrained")
        grid, mains = figure.add_gridspec(rows, 3), []
        for i, chart in enumerate(charts):
            heights = [3, 1][: 1 + (chart.series[0].theory is not None)]
            cell = grid[i].subgridspec(len(heights), 1, height_ratios=heights)
            mains.append(draw_chart(chart, list(cell.subplots(sharex=True, squeeze=False)[:, 0])))
    elif np.size(ax) == len(charts):
        mains = [plot_chart(chart, one) for chart, one in zip(charts, np.ravel(ax), strict=True)]
    else:
        raise InputError(
            f"ax holds {np.size(ax)} Axes: give one for each of the {len(charts)} spectra"
        )
    for main in mains[1:]:
        if (legend := main.get_legend()) is not None:
            legend.remove()
    return mains[0].figure  # type: ignore[return-value]
