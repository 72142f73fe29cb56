"""Pictures of fits and models. Each function draws on `ax`, or on new axes, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from elvjax.api.smile import Smile
from elvjax.calibration.fit import Fit
from elvjax.calibration.scores import SliceFit, worst_first
from elvjax.errors import InputError, listing, unknown
from elvjax.localvol.table import LocalVol
from elvjax.market.expiry import HALF_A_DAY, Expiry, to_years
from elvjax.model.model import Model, Shares
from elvjax.report import curves

Expiries = Expiry | Sequence[Expiry]

_MODEL, _FLAT, _QUOTE = "#1b63b5", "#d9730d", "#22272e"
_MONEYNESS = "strike / spot"
_MOST_TICKS, _MOST_LABELS = 36, 8


def plot_fit(
    fit: Fit, ticker: str, expiry: Expiry, *, flat: bool = False, ax: Axes | None = None
) -> Axes:
    """An index's or a member's quotes at one expiry, with their spreads and the model's smile.

    With `flat`, an index's picture adds the best fit of one correlation for all pairs and strikes.
    """
    part = _slice_at(fit, ticker, expiry)
    quotes, shown, spot = part.quotes, part.scored, fit.market.spots[ticker]
    if flat and ticker not in fit.market.indices:
        raise InputError(f"{ticker} is a member, and has no correlation. Leave out `flat`.")
    ax = _axes(ax, f"{ticker} {quotes.label}", _MONEYNESS, "implied vol")
    moneyness, vols = quotes.strikes[shown] / spot, quotes.vols[shown]
    bids, asks = quotes.bid_vols[shown], quotes.ask_vols[shown]
    if np.isfinite(bids).any():
        width = 2.5 if len(vols) < 40 else 1.0
        ax.vlines(moneyness, bids, asks, color="#aab2bd", linewidth=width, label="spread")
    curve = curves.smile_across(fit.model, part)
    ax.plot(curve.moneyness, curve.vols, color=_MODEL, label=f"model, {_points(part.rms)} rms")
    if flat:
        other = curves.flat_fit(fit.model, part)
        label = f"flat correlation, {_points(other.rms)} rms"
        ax.plot(moneyness, other.vols[shown], color=_FLAT, linestyle="--", label=label)
    ax.plot(
        moneyness, vols, ".", color=_QUOTE, markersize=5 if len(vols) < 40 else 2, label="quotes"
    )
    return _with_legend(ax)


def plot_members(fit: Fit, most: int = 20, *, ax: Axes | None = None) -> Axes:
    """The members that fit worst. Where quotes have spreads, only the error beyond them counts."""
    scores = dict(list(worst_first(fit.members).items())[:most])
    beyond = " beyond the spread" if any(score.spreads for score in scores.values()) else ""
    ax = _axes(ax, "Members' errors, worst first", f"vol points{beyond}", "", percent="")
    rows = np.arange(len(scores))
    rms, largest = 100 * np.array([(one.rms_miss, one.worst_miss) for one in scores.values()]).T
    ax.barh(rows, rms, color=_MODEL, label="rms")
    ax.plot(largest, rows, ".", color=_QUOTE, label="largest")
    if beyond and not largest.any():
        ax.set_xlim(-0.02, 1)
        ax.text(0.5, 0.5, "Every quote lies inside its spread", ha="center", transform=ax.transAxes)
    ax.set_yticks(rows, list(map(_literal, scores)))
    ax.locator_params(axis="x", nbins=5)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    return _with_legend(ax)


def plot_losses(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The loss at each step of the kernels' searches, a line for each expiry.

    Indices that share an expiry share its search, which is drawn once.
    """
    searches = {part.quotes.years: part for part in reversed(fit.indices)}
    parts = [searches[years] for years in sorted(searches) if searches[years].losses is not None]
    if not parts:
        raise InputError("This fit has no index, so no kernel was searched for. Name one.")
    ax = _axes(ax, "Loss of each kernel's search", "step", "loss", percent="")
    labelled = np.linspace(0, len(parts) - 1, _MOST_LABELS).round()
    for at, (_, style) in enumerate(_styled([part.quotes.label for part in parts])):
        losses = np.asarray(parts[at].losses)
        label = style["label"] if at in labelled else None
        ax.semilogy(np.arange(1, len(losses) + 1), losses, color=style["color"], label=label)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return _with_legend(ax)


def plot_smile(smile: Smile, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The vols of a result of `smile`."""
    ax = _axes(ax, f"Implied vol at {_in_years(smile.years)}", _MONEYNESS, "implied vol")
    return _by_strike(ax, smile, smile.vols, label)


def plot_correlation(smile: Smile, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The implied correlations of a result of `smile(..., correlations=True)`."""
    if smile.correlations is None:
        raise InputError(
            "This smile has no correlations. Call smile with correlations=True, on several names."
        )
    title = f"Implied correlation at {_in_years(smile.years)}"
    ax = _axes(ax, title, _MONEYNESS, "implied correlation", percent="x")
    return _by_strike(ax, smile, smile.correlations, label)


def plot_correlations(
    model: Model, basket: Shares, expiries: Expiries, *, ax: Axes | None = None
) -> Axes:
    """A basket's implied correlation by strike, a line for each expiry."""
    ax = _axes(ax, "Implied correlation", _MONEYNESS, "implied correlation", percent="x")
    for expiry, style in _styled(expiries):
        found = curves.smile_around(model, basket, expiry, -2.5, 1.5)
        if found.correlations is None:
            raise InputError("One name has no implied correlation. Give a basket of several.")
        ax.plot(found.moneyness, found.correlations, **style)
    return _with_legend(ax)


def plot_density(
    model: Model, basket: Shares, expiries: Expiries, *, ax: Axes | None = None
) -> Axes:
    """A basket's risk-neutral density, a line for each expiry."""
    ax = _axes(ax, "Density", "level / spot", "density", percent="x")
    for expiry, style in _styled(expiries):
        ax.plot(*curves.density(curves.smile_around(model, basket, expiry, -4.0, 2.2)), **style)
    return _with_legend(ax)


def plot_local_vol(surface: LocalVol, years: Expiries, *, ax: Axes | None = None) -> Axes:
    """A result of `local_vol` by level, a line for each time in years or as a tenor."""
    if surface.absolute:
        ax = _axes(ax, "Local vol", "level", "local vol, in currency", percent="")
    else:
        ax = _axes(ax, "Local vol", "level / spot", "local vol")
    drawn = []
    for time, style in _styled(years):
        levels, vols = curves.local_vols(surface, to_years(time))
        ax.plot(levels if surface.absolute else levels / float(surface.spot), vols, **style)
        drawn.append(vols)
    # A spike beside an arbitrage would flatten every other line.
    if np.max(drawn) > (ceiling := 5 * np.median(drawn)):
        ax.set_ylim(0, ceiling)
    return _with_legend(ax)


def plot_pattern(
    model: Model,
    expiry: Expiry,
    sectors: Mapping[str, str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The correlation of every pair of members at one expiry, with like members side by side.

    `sectors` maps tickers to labels, which then group and name the rows.
    """
    if len(model.members) < 2:
        raise InputError("One stock has no correlations. Give a model of several.")
    years, sectors = to_years(expiry, model.day_count), sectors or {}
    tickers, matrix = curves.ordered_correlations(model, years, sectors)
    ax = _axes(ax, f"Members' correlations at {_in_years(years)}", "", "", percent="")
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none")
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    ax.grid(False)
    if sectors:
        labels = np.array([sectors.get(ticker, "") for ticker in tickers])
        names = list(dict.fromkeys(labels.tolist()))
        rows = [np.flatnonzero(labels == name).mean() for name in names]
    else:
        rows = np.unique(np.linspace(0, len(tickers) - 1, _MOST_TICKS).round().astype(int))
        names = [tickers[row] for row in rows]
    ax.set_yticks(rows, list(map(_literal, names)), fontsize=7)
    ax.set_xticks([])
    return ax


def _slice_at(fit: Fit, ticker: str, expiry: Expiry) -> SliceFit:
    parts = [part for part in fit.indices + fit.members if part.quotes.ticker == ticker]
    if not parts:
        raise unknown("ticker", ticker, fit.model.tickers)
    if named := [part for part in parts if part.quotes.label == expiry]:
        return named[0]
    years = to_years(expiry, fit.model.day_count)
    nearest = min(parts, key=lambda part: abs(part.quotes.years - years))
    if abs(nearest.quotes.years - years) > HALF_A_DAY:
        quoted = listing((part.quotes.label for part in parts), 20)
        raise InputError(f"{ticker} has no quotes at {expiry}. Use one of: {quoted}.")
    return nearest


def _axes(ax: Axes | None, title: str, x: str, y: str, percent: str = "xy") -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_title(_literal(title), loc="left", fontsize=11)
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    for name in percent:
        axis = ax.xaxis if name == "x" else ax.yaxis
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.6g}%"))
    ax.grid(color="#e3e6ea", linewidth=0.7)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _by_strike(ax: Axes, smile: Smile, values: Any, label: str | None) -> Axes:
    order = np.argsort(np.asarray(smile.strikes))
    marker = "." if len(order) < 30 else ""
    points = np.asarray(smile.moneyness)[order], np.asarray(values)[order]
    ax.plot(*points, marker=marker, label=label and _literal(label))
    return _with_legend(ax) if label else ax


def _styled(expiries: Expiries) -> list[tuple[Expiry, dict[str, Any]]]:
    """Each expiry with its label, in colours that run from the first to the last."""
    several: list[Any] = list(expiries) if np.ndim(expiries) else [expiries]  # pyright: ignore
    colours = matplotlib.colormaps["viridis"](np.linspace(0.1, 0.8, len(several)))
    labels = [_in_years(one) if isinstance(one, float | int) else str(one) for one in several]
    return [
        (expiry, {"label": _literal(label), "color": colour})
        for expiry, label, colour in zip(several, labels, colours, strict=True)
    ]


def _with_legend(ax: Axes) -> Axes:
    ax.legend(fontsize=8.5, frameon=False)
    return ax


def _in_years(years: Any) -> str:
    years = float(years)
    if 0 < years < 2 and years != 1 and abs(12 * years - round(12 * years)) < 1e-6 * years:
        return f"{12 * years:.0f}m"
    return f"{365 * years:.0f}d" if 2 / 365 <= years < 0.99 else f"{years:.3g}y"


def _points(error: float) -> str:
    return f"{100 * error:.2f}"


def _literal(text: str) -> str:
    """A user's text, which matplotlib must not take for a formula between dollar signs."""
    return "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")
