"""A worst-of put's vega to SPY and to a member, by autodiff and by fresh calibrations.

    python -m experiments.index_vega DIR

DIR holds the S&P 500's chains of 10 July 2026, with SPY's weights and a year of closes. The put is
on NVDA, TSLA and AMD, struck at 70%, per 100. Five calibrations of the whole market are made.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

import elvjax as elv

EXPIRIES = (
    *("2026-09-18", "2026-11-20", "2027-01-15", "2027-03-19", "2027-06-17"),
    *("2027-09-17", "2027-12-17", "2028-06-16", "2028-12-15"),
)
_POINTS = 0.25


def puts(expiries: Sequence[str]) -> list[elv.WorstOf]:
    terms = {"basket": "NVDA,TSLA,AMD", "type": "put", "on": "performance", "notional": 100}
    return [elv.WorstOf(strike="70%", expiry=expiry, **terms) for expiry in expiries]


def bumped(market: elv.Market, ticker: str, points: float) -> elv.Market:
    """The market as if it had been read with all of one ticker's vols so many points higher."""

    def moved(part: elv.Slice) -> elv.Slice:
        keys, shift = ("vols", "bid_vols", "ask_vols"), points / 100 * (part.ticker == ticker)
        return dataclasses.replace(part, **{key: getattr(part, key) + shift for key in keys})

    return dataclasses.replace(market, slices=tuple(map(moved, market.slices)))


def refitted_vegas(
    market: elv.Market, ticker: str, trades: Sequence[elv.WorstOf], history: Path
) -> Float[np.ndarray, " trade"]:
    """Each trade's change per vol point, from fresh calibrations a quarter of one either side."""

    def values(points: float) -> np.ndarray:
        model = elv.calibrate(bumped(market, ticker, points), history=history).model
        return np.array([elv.price(model, trade).value for trade in trades])

    return (values(_POINTS) - values(-_POINTS)) / (2 * _POINTS)


def read_whole(folder: Path) -> elv.Market:
    terms = {"date": "2026-07-10", "rate": 0.04, "exercise": "american", "proxy_missing": True}
    return elv.read_market(folder / "chains.csv.gz", folder / "weights_SPY.csv", "SPY", **terms)


def main(folder: Path) -> None:
    market, history, trades = read_whole(folder), folder / "closes.csv.gz", puts(EXPIRIES)
    model = elv.calibrate(market, history=history).model
    vegas = [elv.greeks(model, trade, "vega").vega for trade in trades]
    print("| Expiry |", " | ".join(expiry[:7] for expiry in EXPIRIES), "|")
    for ticker in ("SPY", "NVDA"):
        rows = {
            "autodiff": [vega[ticker] for vega in vegas if vega],
            "refitted": refitted_vegas(market, ticker, trades, history),
        }
        for name, row in rows.items():
            print(f"| {ticker}, {name} |", " | ".join(f"{x:.3f}" for x in row), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Vega by autodiff and by fresh calibrations.")
    parser.add_argument("folder", type=Path)
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    warnings.simplefilter("ignore", elv.ElvWarning)
    main(parser.parse_args().folder)
