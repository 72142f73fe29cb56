"""Figures 1 and 8 to 10: smiles of the Dow and its members."""

import numpy as np
from matplotlib.axes import Axes

import elvjax as elv
from paper_repro.dow import Dow, match_correlation
from paper_repro.dow_files import EXPIRIES, INDEX
from paper_repro.drawing import MONEYNESS, VOL, panels, with_legends
from paper_repro.five_stocks import NAMES
from paper_repro.results import Check, Result

_LEVELS = np.linspace(0.8, 1.2, 33)


def _draw_quotes(panel: Axes, dow: Dow, label: str, ticker: str = INDEX) -> np.ndarray:
    """Draw the quotes, with their spread if they have one, and return their moneyness."""
    quotes = dow.quotes(label, ticker)
    moneyness = quotes.strikes / dow.market.spots[ticker]
    panel.plot(
        100 * moneyness, 100 * quotes.vols, "s", color="tab:red", markersize=4, label="quotes"
    )
    if np.isfinite(quotes.bid_vols).any():
        sides = 100 * quotes.bid_vols, 100 * quotes.ask_vols
        panel.fill_between(100 * moneyness, *sides, color="tab:red", alpha=0.15, label="bid to ask")
    return moneyness


def figure_1(dow: Dow) -> Result:
    def flat(correlation: float) -> elv.Model:
        return elv.with_kernel(dow.default, elv.Gaussian(correlation))

    rho = match_correlation(
        lambda c: dow.vols(flat(c), "1y", np.ones(1))[0] - dow.at_the_money("1y")
    )
    model, name = flat(rho), f"members with one correlation, {rho:.2f}"
    figure, (smile, term) = panels(["The Dow at one year", "The Dow at the money"], MONEYNESS, VOL)
    moneyness = _draw_quotes(smile, dow, "1y")
    vols = dow.vols(model, "1y", _LEVELS)
    smile.plot(100 * _LEVELS, 100 * vols, label=name)
    years = list(EXPIRIES.values())
    term.plot(
        years, [100 * dow.at_the_money(e) for e in EXPIRIES], "s-", color="tab:red", label="quotes"
    )
    term.plot(years, [100 * dow.vols(model, e, np.ones(1))[0] for e in EXPIRIES], "o-", label=name)
    term.set_xlabel("expiry (years)")
    ours, quoted = (
        -100 * np.diff(np.interp([0.85, 1.2], *curve))[0]
        for curve in ((_LEVELS, vols), (moneyness, dow.quotes("1y").vols))
    )
    return Result(
        title="One correlation gives too little skew, and the wrong term structure",
        kind="in kind",
        notes="The paper shows the SX3E, whose quotes we lack, under local vols. This is the Dow "
        "under a Gaussian copula whose correlation meets the one-year quote at the money. The skew "
        f"from 85% to 120% is {ours:.1f} vol points against {quoted:.1f} quoted; the paper has 3.6 "
        "against 7.5.",
        checks=[Check("Skew as a share of the market's", ours / quoted, 0.5)],
        figure=with_legends(figure),
    )


def figure_8(dow: Dow) -> Result:
    figure, axes = panels([f"{name} at one year" for name in NAMES[:4]], MONEYNESS, VOL, rows=2)
    for panel, name in zip(axes, NAMES, strict=False):
        _draw_quotes(panel, dow, "1y", name)
        for model, style, label in (
            (dow.as_printed, "-", "SABR and seven nodes, Table 7's kernel"),
            (dow.default, "--", "elvjax default"),
        ):
            panel.plot(
                100 * _LEVELS, 100 * dow.vols(model, "1y", _LEVELS, name), style, label=label
            )
    return Result(
        title="Four members against their quotes",
        kind="in kind",
        notes="The paper names neither the stocks nor the expiry. With Table 7's large jumps, "
        "seven nodes follow the marginals less closely than in Table 4. We restore each "
        "polynomial's forward before pricing.",
        figure=with_legends(figure),
    )


def _index_smiles(dow: Dow, labels: tuple[str, str]) -> Result:
    figure, axes = panels([f"The Dow at {label}" for label in labels], MONEYNESS, VOL)
    outside, spreads = 0, 0
    for panel, label in zip(axes, labels, strict=True):
        moneyness, quotes = _draw_quotes(panel, dow, label), dow.quotes(label)
        for model, style, name in (
            (dow.as_printed, "-", "with jumps: Table 7 as printed"),
            (dow.without_jumps, "-.", "without jumps"),
            (dow.default, "--", "elvjax default"),
        ):
            panel.plot(100 * _LEVELS, 100 * dow.vols(model, label, _LEVELS), style, label=name)
        vols = dow.vols(dow.as_printed, label, moneyness)
        outside += np.sum((vols < quotes.bid_vols) | (vols > quotes.ask_vols))
        spreads += np.isfinite(quotes.bid_vols).sum()
    return Result(
        title=f"The index with and without jumps, at {labels[0]} and {labels[1]}",
        kind="in kind",
        notes="The paper gives no correlation for the model without jumps; ours is "
        f"{dow.assumed.no_jump_correlation}. Jumps add the skew, as the paper says. It also "
        "finds every quote inside its spread, which we check with Table 7's parameters as printed. "
        "Spreads start at 3m.",
        checks=[Check(f"Quotes outside their spread, of {spreads}", int(outside), 0)],
        figure=with_legends(figure),
    )


def figure_9(dow: Dow) -> Result:
    return _index_smiles(dow, ("2m", "3m"))


def figure_10(dow: Dow) -> Result:
    return _index_smiles(dow, ("1y", "2y"))
