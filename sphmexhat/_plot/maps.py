"""Maps, one panel a scale."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._base import healpix
from .._base.arrays import Array
from .._base.errors import InputError
from .._base.text import literal

_WIDTH = 1000  # of the projected image


def _mollweide(lon: float, lat: float) -> tuple[float, float]:
    """x from -2 to 2, with longitude growing to the left, and y from -1 to 1."""
    angle = np.linspace(-np.pi / 2, np.pi / 2, 2001)
    theta = np.interp(np.pi * np.sin(np.radians(lat)), 2 * angle + np.sin(2 * angle), angle)
    return -((lon + 180) % 360 - 180) / 90 * np.cos(theta), np.sin(theta)


def _project(sky: Array) -> Array:
    """An image of a RING map, with NaN outside the ellipse."""
    x = (np.arange(_WIDTH) + 0.5) / _WIDTH * 4 - 2
    theta = np.arcsin((np.arange(_WIDTH // 2)[:, None] + 0.5) / _WIDTH * 4 - 1)
    lon = -90 * x / np.cos(theta)
    lat = np.degrees(np.arcsin((2 * theta + np.sin(2 * theta)) / np.pi)) + 0 * lon
    image = sky[healpix.pixel_at(healpix.nside_of(sky.size, "the map"), lon % 360, lat)]
    return np.where(np.abs(lon) <= 180, image, np.nan)


def plot_maps(
    maps: Any, sigma: Any, label: str, ax: Any, marks: Sequence[tuple[float, float]] = ()
) -> Figure:
    """RING maps [scale, pixel] in Mollweide projection, with gaps in grey."""
    count = len(maps)
    if ax is None:
        columns = min(count, 2 if count <= 4 else 3)
        rows = -(-count // columns)
        figure = plt.figure(figsize=(5 * columns, 2.5 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    panels = np.ravel(ax)
    if panels.size != count:
        raise InputError(f"ax holds {panels.size} Axes: give one for each of the {count} scales")
    outline = np.linspace(0, 2 * np.pi, 200)
    for i, (panel, sky) in enumerate(zip(panels, maps, strict=True)):
        image = _project(sky)
        shown = np.abs(image[np.isfinite(image)])
        limit = (np.quantile(shown, 0.999) if shown.size else 0) or 1
        panel.fill(2 * np.cos(outline), np.sin(outline), color="0.6", linewidth=0, zorder=-1)
        drawn = panel.imshow(
            image, origin="lower", extent=(-2, 2, -1, 1), cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        panel.figure.colorbar(drawn, ax=panel, shrink=0.7, label=literal(label))
        if marks:
            panel.plot(*_mollweide(*marks[i]), "*", color="w", markeredgecolor="k", markersize=13)
        panel.set_title(rf"$\sigma$ = {sigma[i]:.3g}")
        panel.set_axis_off()
    return panels[0].figure
