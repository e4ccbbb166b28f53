"""The look of every figure: colours that survive colour blindness, each with its own marker."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from safebeam.numerics.arrays import Reals

INK = "#1f2933"
GREY = "#7b8794"

# Okabe and Ito's palette, with black in place of yellow, which is faint on white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", INK, GREY)
_MARKERS = "oXs^Dv*P"
_DASHES = ("-", "--", ":", "-.")

# A method has the same colour on every page. Method IV never shares a figure with Method III.
_METHOD_LOOKS = {
    "bernstein": 0,
    "nominal": 1,
    "exact": 2,
    "decomposition": 3,
    "bounded": 3,
    "sphere": 4,
    "soc": 5,
    "socp": 6,
    "best-effort": 6,
    "held": 7,
    "loading": 5,
    "zf": 1,
    "rzf": 1,
    "pad": 3,
}

STYLE: dict[Any, Any] = {
    "figure.figsize": (5.4, 3.6),
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 9,
    "text.color": INK,
    "text.parse_math": False,  # a user's "$" stays a dollar sign
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e8ebee",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.columnspacing": 1.2,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.hashsalt": "safebeam",
}


def look(index: int, **changes: Any) -> dict[str, Any]:
    """Line properties of a figure's `index`-th series."""
    lap, place = divmod(index, len(_COLOURS))
    return {
        "color": _COLOURS[place],
        "marker": _MARKERS[place],
        "linestyle": _DASHES[lap % len(_DASHES)],
        **changes,
    }


def method_look(method: str, **changes: Any) -> dict[str, Any]:
    """Line properties of a method or rung. A published form is its correction's, dotted."""
    corrected = method.removesuffix("-published")
    properties = look(_METHOD_LOOKS.get(corrected, 7))
    if corrected != method:
        properties |= {"linestyle": ":", "markerfacecolor": "white"}
    return properties | changes


def limit_line(axes: Axes, label: str, *, x: float | None = None, y: float = 0) -> None:
    """Mark a target or a deadline, at `x` if that is given and else at `y`."""
    line, at = (axes.axhline, y) if x is None else (axes.axvline, x)
    line(at, color=INK, linestyle="--", linewidth=1, label=label)


def logarithmic(axes: Axes, axis: Axis) -> None:
    """Give `axis`, on which the data are already drawn, a log scale with plain numbers."""
    (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
    low, high = axis.get_view_interval()
    steps = (1.0,) if high > 300 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def draw_tail(axes: Axes, times: Reals, **properties: Any) -> None:
    """The percentage of `times` at least as long as each; NaN counts as longer than all."""
    known = np.sort(times[~np.isnan(times)])[::-1]
    if len(known):
        ranks = np.geomspace(1, len(known), 100), np.linspace(1, len(known), 100)
        rank = np.unique(np.rint(ranks).astype(int))
        longer = len(times) - len(known) + rank
        axes.plot(known[rank - 1], 100 * longer / len(times), markevery=[0], **properties)


def draw_stacked(
    axes: Axes, labels: Sequence[str], parts: Mapping[str, Sequence[float]], blue: str
) -> None:
    """A bar for each label, of its `parts` from left to right. `blue` names the main part."""
    left, first = np.zeros(len(labels)), list(parts).index(blue)
    for index, (name, widths) in enumerate(parts.items()):
        colour = look((index - first) % len(parts))["color"]
        axes.barh(labels, widths, 0.6, left, color=colour, edgecolor="white", lw=0.5, label=name)
        left += widths
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    axes.set(xlim=(0, 1.03 * left.max() or 1))
