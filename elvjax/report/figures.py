"""Whole figures for the commands, drawn without pyplot so that no window or backend is needed."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from elvjax.api.smile import Smile
from elvjax.calibration.fit import Fit
from elvjax.errors import InputError
from elvjax.io.writing import FilePath, write_file
from elvjax.market.expiry import Expiry
from elvjax.report.plots import plot_correlation, plot_fit, plot_smile
from elvjax.report.waterfall import plot_explanation
from elvjax.risk.explanation import Explanation

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def smile_figure(smile: Smile, basket: str) -> Figure:
    figure, axes = _in_a_row(1 if smile.correlations is None else 2)
    plot_smile(smile, label=basket if len(basket) < 50 else f"{basket[:45]}...", ax=axes[0])
    if smile.correlations is not None:
        plot_correlation(smile, ax=axes[1])
    return figure


def index_figure(fit: Fit, index: str, expiries: Sequence[Expiry]) -> Figure:
    """The index's fit beside that of one flat correlation."""
    figure, axes = _in_a_row(len(expiries))
    for ax, expiry in zip(axes, expiries, strict=True):
        plot_fit(fit, index, expiry, flat=True, ax=ax)
    return figure


def explanation_figure(explanation: Explanation) -> Figure:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    alone = explanation.trades[0].id if len(explanation.trades) == 1 else None
    plot_explanation(explanation, alone, ax=figure.subplots())
    return figure


def save_figure(figure: Figure, path: FilePath) -> None:
    write_file(path, encoded(figure, picture_format(path)))


def picture_format(path: FilePath) -> str:
    format = Path(path).suffix.lower().removeprefix(".") or "png"
    if format not in _FORMATS:
        raise InputError(f"{path} names no picture format. End it in .png, .svg, .pdf or .jpg.")
    return format


def encoded(figure: Figure, format: str) -> bytes:
    stream = io.BytesIO()
    # In SVG text stays text, so the reader's fonts cover any alphabet; and reruns are identical.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "elvjax"}
    undated: Any = {"metadata": {"Date": None}} if format == "svg" else {}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format=format, dpi=130, **undated)
    return stream.getvalue()


def _in_a_row(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * count + 0.4, 3.6), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]
