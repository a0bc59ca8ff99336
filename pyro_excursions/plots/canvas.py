"""Figures made without pyplot, and the look that they share."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions.events import Events

MODEL, DATA, LEVEL, FAINT = "#1f6fb2", "#222222", "#c2570c", "#8a8a8a"
SERIES = (MODEL, LEVEL, "#2a8a5b", "#8e4fa8")
WIDTH, HEIGHT = 5.6, 3.6
_LONGEST_LABEL = 40


class InlineFigure(Figure):
    """A figure that a notebook shows although pyplot has never seen it."""

    def _repr_png_(self) -> bytes:
        return png_of(self, 100)


def png_of(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A user's label in a script that the font lacks shows as boxes, which says as much.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=dpi, facecolor="white")
    return buffer.getvalue()


def panels(rows: int, columns: int = 1, height: float | None = None, **options: Any) -> np.ndarray:
    """The axes [rows, columns] of a new figure."""
    size = WIDTH, height or max(HEIGHT, 1.5 * rows)
    grid = InlineFigure(size, layout="constrained").subplots(
        rows, columns, squeeze=False, **options
    )
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return grid


def panel(ax: Axes | None) -> Axes:
    return panels(1)[0, 0] if ax is None else ax


def plain(text: str) -> str:
    """A user's text, short and printable."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def in_unit(label: str, events: Events, form: str = "{}") -> str:
    return f"{label} ({form.format(plain(events.unit))})" if events.unit else label


def finish(ax: Axes, xlabel: str = "", ylabel: str = "", *, legend: bool = True) -> Figure:
    """Label the axes, put the legend above them, and return their figure."""
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    handles, labels = ax.get_legend_handles_labels()
    if legend and handles:
        box = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=2 if sum(map(len, labels)) > 45 else 4,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            columnspacing=1.2,
        )
        for text in box.get_texts():
            text.set_parse_math(False)
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure


def band(ax: Axes, x: Any, draws: Any, label: str = "", colour: str = MODEL, **line: Any) -> None:
    """The median and the central 90% of `draws` [draws, x], where most of them are known."""
    draws = np.asarray(draws)
    known = np.isfinite(draws).mean(0) >= 0.5
    low, middle, high = levels = np.full((3, draws.shape[1]), np.nan)
    quantile = np.quantile if np.isfinite(draws[:, known]).all() else np.nanquantile
    levels[:, known] = quantile(draws[:, known], [0.05, 0.5, 0.95], axis=0)
    ax.fill_between(x, low, high, color=colour, alpha=0.22, linewidth=0)
    line.setdefault("linewidth", 1.5)
    ax.plot(x, middle, color=colour, label=label, **line)


def rug(ax: Axes, times: np.ndarray, label: str = "events") -> None:
    """Events as marks along the top."""
    style: dict[str, Any] = {"color": DATA, "markersize": 5, "clip_on": False, "label": label}
    ax.plot(times, np.full(len(times), 0.98), "v", transform=ax.get_xaxis_transform(), **style)
