"""The model against the world, over ten days of the Nifty.

    python -m experiments.backtest DIR [--out FILE.png]

DIR has `closes.csv`, and a folder for each day with the exchange's file and the weights of NIFTY
and BANKNIFTY. Each day the Nifty is fitted, with the closes up to that day. Then:

- Bank Nifty is priced as a basket, beside its own options and beside one flat correlation.
- A put on five banks, struck at the money, is held to the next day, and its profit is explained.
- That put is hedged with shares alone; also with a put on each member, by its vega with the kernels
  held; and with puts on the members and on the index, by the vegas of a refit. The hedges are
  marked on each day's fitted smiles, with no costs.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import elvjax as elv

INDEX, SECTOR, EXPIRY, RATE = "NIFTY", "BANKNIFTY", "2025-02-27", 0.065
BANKS = ("HDFCBANK", "ICICIBANK", "SBIN", "KOTAKBANK", "AXISBANK")
HEDGES = ("no hedge", "deltas", "and members' vegas", "and the index's")


class Day(NamedTuple):
    """One day's model, and the sector's at-the-money vol: quoted, by the model, by a flat one."""

    model: elv.Model
    vols: tuple[float, float, float]


def fitted_day(folder: Path) -> Day:
    market = elv.read_market(
        folder / "bhavcopy.csv.gz", folder / f"weights_{INDEX}.csv", INDEX, rate=RATE
    )
    model = elv.calibrate(market, history=closes_to(folder)).model
    flat = elv.calibrate(market, kernel="gaussian").model
    own = next(p for p in market.slices if p.ticker == SECTOR and p.label.startswith(EXPIRY))
    members: Any = pd.read_csv(folder / f"weights_{SECTOR}.csv").dropna(subset="shares")
    shares = dict(zip(members["ticker"], members["shares"], strict=True))
    # One correlation for all pairs, the sector's members outside the index among them.
    flat = elv.with_kernel(model, flat.kernels, pattern=False)
    found = (_at_the_money(one, shares) for one in (model, flat))
    return Day(model, (float(np.interp(0.0, own.log_moneyness, own.vols)), *found))  # pyright: ignore


def closes_to(folder: Path) -> Any:
    closes: Any = pd.read_csv(folder.parent / "closes.csv")
    return closes[closes.iloc[:, 0] <= folder.name]


def _at_the_money(model: elv.Model, shares: dict[str, float]) -> float:
    forward = elv.smile(model, shares, EXPIRY, moneyness=1.0).forward
    return float(elv.smile(model, shares, EXPIRY, strikes=forward).vols[0])


def _spots(model: elv.Model) -> dict[str, float]:
    return dict(zip(model.tickers, np.asarray(model.spots).tolist(), strict=True))


def put_on(model: elv.Model, tickers: tuple[str, ...]) -> elv.European:
    """A put at the money, on equal values of the tickers that add up to 100."""
    shares = {name: 100 / len(tickers) / _spots(model)[name] for name in tickers}
    return elv.European(basket=shares, type="put", strike=100.0, expiry=EXPIRY)


def hedged_profits(before: elv.Model, after: elv.Model, tickers: tuple[str, ...]) -> list[float]:
    """The put's profit from one day to the next, under each of the `HEDGES`."""
    old, new = _spots(before), _spots(after)

    def held(trade: elv.European) -> tuple[float, float, elv.Greeks]:
        """Its profit, that less its deltas' profit, and its Greeks."""
        greeks = elv.greeks(before, trade, "delta,vega,fixed_kernel_vega")
        profit = float(elv.price(after, trade).value - greeks.price.value)
        shares = sum(delta * (new[name] - old[name]) for name, delta in greeks.delta.items())
        return profit, profit - float(shares), greeks

    profit, left, greeks = held(put_on(before, tickers))
    per_vega = {}
    for name in (*tickers, INDEX):
        _, own_left, own = held(put_on(before, (name,)))
        per_vega[name] = own_left / float(own.vega[name])
    by_members = sum(greeks.fixed_kernel_vega[name] * per_vega[name] for name in tickers)
    by_all = sum(greeks.vega[name] * per_vega[name] for name in per_vega)
    return [profit, left, left - float(by_members), left - float(by_all)]


def rms(values: Any) -> Any:
    return np.sqrt(np.mean(np.square(values), axis=0))


def figure_of(days: list[Day], explained: list[elv.Attribution], hedged: np.ndarray) -> Figure:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    smiles, profits, hedges = figure.subplots(1, 3)
    dates = [f"{day.model.date:%d}" for day in days]
    styles = {"its own options": "ko", "the model": "C0-", "one flat correlation": "C1--"}
    for (label, style), vols in zip(
        styles.items(), np.array([d.vols for d in days]).T, strict=True
    ):
        smiles.plot(dates, 100 * vols, style, label=label)
    smiles.set(title="Bank Nifty at the money", ylabel="vol, %")
    profits.bar(dates[1:], [one.profit for one in explained], color="#aab2bd", label="revalued")
    predicted = [one.profit - one.unexplained for one in explained]
    profits.plot(dates[1:], predicted, "kD", label="by the Greeks")
    profits.set(title="A put on five banks", ylabel="profit per 100")
    for label, left, size in list(zip(HEDGES, hedged.T, rms(hedged), strict=True))[1:]:
        hedges.plot(dates[1:], left, "o-", label=f"{label}: {size:.3f} rms")
    hedges.axhline(0, color="k", linewidth=0.6)
    hedges.set(title="What its hedges leave", ylabel="profit per 100")
    for ax in (smiles, profits, hedges):
        ax.set_xlabel(f"{days[0].model.date:%B %Y}")
        ax.margins(y=0.25)
        ax.legend(frameon=False, fontsize="small")
    return figure


def main(folder: Path, out: Path) -> None:
    days = [fitted_day(day) for day in sorted(folder.iterdir()) if day.is_dir()]
    quoted, *found = 100 * np.array([day.vols for day in days]).T
    for name, vols in zip(("the model", "one flat correlation"), found, strict=True):
        misses = vols - quoted
        print(f"{SECTOR} by {name}: {rms(misses):.2f} vol points rms, {misses.mean():+.2f} mean")
    pairs = list(itertools.pairwise(day.model for day in days))
    explained = [elv.explain(a, b, [put_on(a, BANKS)])[0] for a, b in pairs]
    left, whole = (
        rms([getattr(one, key) for one in explained]) for key in ("unexplained", "profit")
    )
    print(f"The Greeks leave {left:.4f} of a profit of {whole:.4f} rms, or {left / whole:.1%}")
    hedged = np.array([hedged_profits(a, b, BANKS) for a, b in pairs])
    for name, size in zip(HEDGES, rms(hedged), strict=True):
        print(f"{name}: {size:.4f} rms")
    figure_of(days, explained, hedged).savefig(out, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The model against ten days of the Nifty.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("backtest.png"))
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    warnings.simplefilter("ignore", elv.ElvWarning)
    main(**vars(parser.parse_args()))
