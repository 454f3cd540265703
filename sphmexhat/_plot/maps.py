"""Maps, one panel a scale."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from .._base import healpix
from .._base.arrays import Array
from .._base.errors import InputError
from .._base.text import literal
from .map_records import Histogram, SkyPanel

_WIDTH = 1000  # of the projected image
_MARKS = (("*", 14, "#F0E442"), ("o", 7, "w"), ("P", 9, "#009E73"))  # marker, size and colour


def _mollweide(lon: Any, lat: Any) -> tuple[Any, Any]:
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


def _graticule(panel: Axes) -> None:
    line: dict[str, Any] = {"color": "0.25", "linewidth": 0.4, "linestyle": ":"}
    text: dict[str, Any] = {"fontsize": 7, "color": "0.1", "va": "center"}
    text["path_effects"] = [withStroke(linewidth=1.5, foreground="w")]
    for lon in range(-120, 180, 60):
        panel.plot(*_mollweide(lon, np.linspace(-90, 90, 91)), **line)
        panel.text(_mollweide(lon, 0)[0], -0.07, f"{lon % 360}°", ha="center", **text)
    for lat in range(-60, 90, 30):
        x, y = _mollweide(180, lat)
        panel.plot([-x, x], [y, y], **line)
        panel.text(
            -x - 0.04 - abs(lat) / 700,
            y,
            f"{lat}°".replace("-", "\N{MINUS SIGN}"),
            ha="right",
            **text,
        )


def _draw_map(panel: Axes, sky: SkyPanel, label: str) -> None:
    """With gaps in grey."""
    image, outline = _project(sky.values), np.linspace(0, 2 * np.pi, 200)
    shown = np.abs(image[np.isfinite(image)])
    limit = (np.quantile(shown, 0.999) if shown.size else 0) or 1
    panel.fill(2 * np.cos(outline), np.sin(outline), color="0.6", linewidth=0, zorder=-1)
    drawn = panel.imshow(
        image, origin="lower", extent=(-2, 2, -1, 1), cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    panel.figure.colorbar(drawn, ax=panel, shrink=0.7, label=literal(label))
    _graticule(panel)
    for (name, where), (marker, size, colour) in zip(sky.marks.items(), _MARKS, strict=False):
        style: dict[str, Any] = {
            "color": colour,
            "markeredgecolor": "k",
            "markersize": size,
            "clip_on": False,
        }
        panel.plot(*_mollweide(*where), marker, label=name, **style)
    panel.set_title(sky.title)
    panel.set_axis_off()


def _draw_key(panel: Axes, frame: str) -> None:
    panel.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize=8,
        title=f"{frame} coordinates", title_fontsize=8, handletextpad=0.2, columnspacing=1,
    )  # fmt: skip


def _draw_histogram(panel: Axes, shown: Histogram) -> None:
    values = shown.simulated[np.isfinite(shown.simulated)]
    bins = int(np.clip(np.sqrt(values.size), 5, 40))
    panel.hist(values, bins, color="#56B4E9", label="simulations")
    panel.axvline(
        shown.observed, color="#D55E00", linewidth=2, ymax=0.82, label=f"data, p = {shown.p:.2g}"
    )
    panel.set(xlabel=shown.label, ylabel="simulations", title=shown.title)
    panel.locator_params(axis="x", nbins=5)
    panel.locator_params(axis="y", integer=True)
    panel.set_ylim(top=1.35 * panel.get_ylim()[1])
    panel.legend(loc="upper center", ncols=2, fontsize=8, framealpha=1, columnspacing=1)


def _axes(ax: Any, count: int, widths: Sequence[float]) -> Array:
    """Those given, or new ones in rows of these widths in inches."""
    if ax is None:
        rows = -(-count // len(widths))
        figure = plt.figure(figsize=(sum(widths), 2.7 * rows + 0.3), layout="constrained")
        grid = figure.add_gridspec(rows, len(widths), width_ratios=widths)
        ax = [figure.add_subplot(grid[i]) for i in range(count)]
    if (panels := np.ravel(ax)).size != count:
        raise InputError(f"ax holds {panels.size} Axes: give {count}, scale by scale")
    return panels


def plot_skies(maps: Sequence[SkyPanel], label: str, frame: str | None, ax: Any) -> Figure:
    """In Mollweide projection. With a `frame`, a key names that and the marks."""
    panels = _axes(ax, len(maps), [5.2] * min(len(maps), 2 if len(maps) <= 4 else 3))
    for panel, sky in zip(panels, maps, strict=True):
        _draw_map(panel, sky, label)
    if frame is not None:
        _draw_key(panels[-1], frame)
    return panels[0].figure


def plot_maps(maps: Any, titles: Sequence[str], label: str, ax: Any) -> Figure:
    """RING maps [panel, pixel]."""
    panels = [SkyPanel(m, title, {}) for m, title in zip(maps, titles, strict=True)]
    return plot_skies(panels, label, None, ax)


def plot_study(
    maps: Sequence[SkyPanel],
    histograms: Sequence[Sequence[Histogram]],
    label: str,
    frame: str,
    ax: Any,
) -> Figure:
    """For each scale, its map if there are `maps`, and then its histograms."""
    widths = [5.2] * bool(maps) + [3.4] * len(histograms[0])
    count = len(widths) * len(histograms)
    rows = _axes(ax, count, widths * (1 + (len(histograms) > 5))).reshape(len(histograms), -1)
    for row, sky in zip(rows, maps, strict=False):
        _draw_map(row[0], sky, label)
    for row, several in zip(rows, histograms, strict=True):
        for panel, shown in zip(row[bool(maps) :], several, strict=True):
            _draw_histogram(panel, shown)
    if maps:
        _draw_key(rows[-1, 0], frame)
    return rows[0, 0].figure
