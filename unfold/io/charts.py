"""Charts as plain data, and their drawing at IEEE column size."""

import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from unfold.errors import InputError, require
from unfold.runtime.atomic import atomic_path, write_text

# One colour and marker per method. The markers alone tell them apart in greyscale.
_METHODS = {
    "unfolded": ("#0072B2", "o"),
    "unfolded_fast": ("#56B4E9", "P"),
    "wmmse_pdd": ("#5E2CA5", "H"),
    "constants": ("#2AA198", "1"),
    "gnn": ("#B58900", "2"),
    "untrained": ("#CC79A7", "x"),
    "exact": ("#D55E00", "s"),
    "search": ("#000000", "^"),
    "random_ris": ("#009E73", "D"),
    "no_ris": ("#7F7F7F", "v"),
    "wmmse": ("#A50F15", "3"),
    "zero_forcing": ("#F0A030", "4"),
    "slsqp": ("#D55E00", "s"),
    "guide": ("#B0B0B0", ""),
}
_MOST_BANDS = 2  # more intervals are drawn as bars, since bands would cover each other
_LABEL_CHARACTERS_PER_INCH = 12  # tick labels with more are slanted
_OTHERS = [
    ("#332288", "<"),
    ("#999933", ">"),
    ("#882255", "p"),
    ("#44AA99", "*"),
    ("#E69F00", "h"),
    ("#663300", "d"),
    ("#AA4499", "X"),
    ("#117733", "8"),
]


@dataclass
class Curve:
    """Points, with an interval from `low` to `high` if given.

    `style` is a method's name, "guide" for a reference line, or a number for any other series.
    `line` is a Matplotlib line style. With `beside`, the points are not joined, and are shifted by
    that much along x so that curves do not overlap. A curve that is not `marked` has no markers.
    """

    label: str
    x: Any
    y: Any
    low: Any = None
    high: Any = None
    style: str | int = 0
    line: str = "-"
    beside: float | None = None
    marked: bool = True

    def __post_init__(self) -> None:
        for name in ("x", "y", "low", "high"):
            if getattr(self, name) is not None:
                setattr(self, name, np.asarray(getattr(self, name), float).tolist())


@dataclass
class Chart:
    """Curves on one pair of axes. `name` is the file name; `axes` goes to `Axes.set`."""

    name: str
    caption: str
    xlabel: str
    ylabel: str
    curves: list[Curve]
    axes: dict[str, Any] = field(default_factory=dict)


@dataclass
class Style:
    """Size in inches, font size in points, and an optional Matplotlib style sheet."""

    width: float = 3.5
    height: float = 2.9
    font_size: float = 8.0
    dpi: int = 300
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, most in (("width", 30), ("height", 30), ("font_size", 72), ("dpi", 1200)):
            value = getattr(self, name)
            require(1 <= value <= most, f"style.{name} is {value}; expected 1 to {most}")
        try:
            with self.applied():
                pass
        except OSError:
            raise InputError(f"style.sheet {self.sheet} is not a Matplotlib style") from None

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Draw with this style inside the block."""
        base = {
            "font.size": self.font_size,
            "legend.fontsize": self.font_size - 1,
            "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
            "text.parse_math": False,  # labels hold users' file names
            "axes.grid": True,
            "grid.alpha": 0.3,
            "lines.linewidth": 1.0,
            "lines.markersize": 4,
        }
        with matplotlib.style.context([base, self.sheet or {}]):
            yield


def draw(chart: Chart, style: Style) -> Figure:
    """Return the chart as a figure, with the legend below. A long legend adds height."""
    with style.applied():
        figure = Figure((style.width, style.height), dpi=style.dpi, layout="constrained")
        axes = figure.subplots()
        banded = sum(curve.low is not None for curve in chart.curves) <= _MOST_BANDS
        for number, curve in enumerate(chart.curves):
            _draw_curve(axes, curve, number, banded)
        axes.set(xlabel=chart.xlabel, ylabel=chart.ylabel, **chart.axes)
        characters = sum(map(len, chart.axes.get("xticklabels", ())))
        if characters > _LABEL_CHARACTERS_PER_INCH * style.width:
            for label in axes.get_xticklabels():
                label.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
        whole = all(x % 1 == 0 for curve in chart.curves for x in curve.x)
        if whole and not {"xscale", "xticks"} & set(chart.axes):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                axis.set_major_formatter(_power_of_ten)
                axis.set_minor_formatter(lambda *_: "")
        if len(chart.curves) > 1:
            labels = [_shortened(curve.label) for curve in chart.curves]
            rows = _add_legend(figure, list(axes.lines), labels)
            figure.set_figheight(style.height + max(rows - 3, 0) * style.font_size / 55)
    return figure


def _add_legend(figure: Figure, lines: list[Line2D], labels: list[str]) -> int:
    """Add a legend with as many columns as fit; return its number of rows."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    for columns in (3, 2, 1):
        legend = figure.legend(
            lines,
            labels,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            columnspacing=1.0,
            handlelength=2.6,
        )
        if columns == 1 or legend.get_window_extent(renderer).width <= figure.bbox.width:
            break
        legend.remove()
    return -(-len(labels) // columns)


def _draw_curve(axes: Axes, curve: Curve, number: int, banded: bool) -> None:
    colour, marker = (
        _METHODS[curve.style]
        if isinstance(curve.style, str)
        else _OTHERS[curve.style % len(_OTHERS)]
    )
    line = curve.line if curve.beside is None else "none"
    x, dense = np.add(curve.x, curve.beside or 0), len(curve.x) > 14 and line != "none"
    axes.plot(
        x,
        curve.y,
        color=colour,
        marker=marker if curve.marked else None,
        linestyle=line,
        markerfacecolor=colour if curve.line in ("-", "none") else "white",
        markevery=(0.03 * (number % 5), 0.15) if dense else None,
    )
    if curve.low is not None and dense and banded:
        axes.fill_between(x, curve.low, curve.high, color=colour, alpha=0.15, linewidth=0)
    elif curve.low is not None:
        every = len(x) // 7 if dense else 1
        bars = (values[number % every :: every] for values in (x, curve.low, curve.high))
        axes.vlines(*bars, color=colour, linewidth=0.7, alpha=0.7)


def _power_of_ten(value: float, _: float) -> str:
    if 1e-2 <= value <= 1e3:
        return f"{value:g}"
    return "10" + f"{np.log10(value):.0f}".translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def _shortened(label: str) -> str:
    return label if len(label) <= 44 else f"…{label[-43:]}"


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Return rows as CSV. Text that a spreadsheet would run as a formula gets a leading quote."""
    stream = io.StringIO()
    csv.writer(stream).writerows(
        [f"'{x}" if isinstance(x, str) and x.startswith(tuple("=+-@\t\r")) else x for x in row]
        for row in rows
    )
    return stream.getvalue()


def save(chart: Chart, folder: Path, style: Style) -> None:
    """Write the chart as PDF and PNG, and its data as CSV."""
    figure = draw(chart, style)
    for kind in ("pdf", "png"):
        with style.applied(), atomic_path(folder / f"{chart.name}.{kind}") as partial:
            figure.savefig(partial, format=kind)
        figure.set_layout_engine("none")  # laid out once is enough, and it is slow
    rows: list[tuple[object, ...]] = [("curve", chart.xlabel, chart.ylabel, "low", "high")]
    for curve in chart.curves:
        blank = [""] * len(curve.x)
        columns = (curve.x, curve.y, curve.low or blank, curve.high or blank)
        rows += [(curve.label, *point) for point in zip(*columns, strict=True)]
    write_text(folder / f"{chart.name}.csv", csv_text(rows))
