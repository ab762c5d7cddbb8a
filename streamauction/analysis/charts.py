"""What all plots share: a colour for each mechanism, and a plain frame."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

# Okabe and Ito's palette, made to stay distinct under colour blindness, and a purple.
_COLOURS = {
    "ceiling": "#000000",
    "adaptive": "#009E73",
    "online-smart": "#0072B2",
    "online-smart-paper": "#56B4E9",
    "tariff": "#6A3D9A",
    "half-marginal": "#8C8C8C",
    "m-sensing": "#E69F00",
    "smart": "#D55E00",
    "vcg": "#CC79A7",
}

GROUPED_DIGITS = FuncFormatter(lambda number, _: f"{number:,.10g}")


def colour_of(series: str) -> str:
    return _COLOURS.get(series, "#555555")


def chart(x_label: str, y_label: str, size_in: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size_in, layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e6e6")
    axes.set_axisbelow(True)
    axes.yaxis.set_major_formatter(GROUPED_DIGITS)
    return figure, axes


def add_legend(figure: Figure, columns: int = 3) -> None:
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=columns, frameon=False, fontsize=9)
