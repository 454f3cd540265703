"""Axis limits that only the reliable points set."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import CARETDOWN, CARETUP

from .._base.arrays import Array


@contextmanager
def left_out_of_limits(ax: Axes) -> Iterator[None]:
    """What is drawn inside widens the x axis, but not the y axis. Autoscaling stays on."""
    before = ax.dataLim.frozen()
    yield
    drawn, ax.dataLim = ax.dataLim, before
    ax.update_datalim([(x, 1) for x in (*drawn.intervalx, drawn.minposx)], updatey=False)
    ax.autoscale_view()


def include(ax: Axes, y: Array) -> None:
    """Widen the y axis to hold these values."""
    ax.update_datalim(np.column_stack([np.ones(y.size), y]), updatex=False)
    ax.autoscale_view()


class _Beyond(Line2D):
    """Carets on one edge, for the points that lie beyond it when the figure is drawn."""

    def __init__(self, x: Array, y: Array, top: bool, colour: str) -> None:
        caret: Any = CARETUP if top else CARETDOWN
        super().__init__([], [], linestyle="none", marker=caret, markersize=6)
        self.set(markerfacecolor="white", markeredgecolor=colour, in_layout=False)
        self.points, self.top = np.array([x, y]), top

    def draw(self, renderer: Any) -> None:
        assert self.axes is not None
        (x, y), (low, high) = self.points, self.axes.get_ybound()
        x = x[y > high if self.top else y < low]
        self.set_data(x, np.full(x.size, high if self.top else low))
        super().draw(renderer)


def point_beyond_limits(ax: Axes, x: Array, y: Array, colour: str) -> None:
    """Mark on the edges those of these points that are out of view, so that none goes unseen."""
    for top in (False, True):
        ax.add_artist(_Beyond(x, y, top, colour))
