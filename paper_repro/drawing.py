"""Figures with one look, drawn without a display."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

MONEYNESS = "strike / spot (%)"
VOL = "implied vol (%)"


def panels(titles: list[str], x: str, y: str, rows: int = 1) -> tuple[Figure, list[Axes]]:
    columns = len(titles) // rows
    figure = Figure(figsize=(max(7, 5 * columns), 4 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel, title in zip(axes, titles, strict=True):
        panel.set(title=title, xlabel=x, ylabel=y)
        panel.grid(alpha=0.3)
    return figure, axes


def with_legends(figure: Figure) -> Figure:
    for panel in figure.axes:
        panel.legend(fontsize="small")
    return figure
