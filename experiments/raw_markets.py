"""Two raw markets, from their files as they are to a fitted model, and how well it fits them.

    python -m experiments.raw_markets --data ../shared/data

DIA has American bids and asks, some stale. The Nifty file has an exchange's closes.
"""

import argparse
import csv
import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

import elvjax as elv

RATE = 0.04


def inside_spread(name: str, fits: Iterable[elv.SliceFit], low: float, high: float) -> float:
    """The share inside their spread of the quotes from `low` to `high` standard deviations."""
    hits = []
    for fit in fits:
        part, vols = fit.quotes, fit.vols
        at_the_money = np.interp(0.0, part.log_moneyness, part.vols)
        scores = part.log_moneyness / (at_the_money * np.sqrt(part.years))
        judged = (scores >= low) & (scores <= high) & ~np.isnan(part.bid_vols)
        hits.extend(((part.bid_vols <= vols) & (vols <= part.ask_vols))[judged])
    print(f"  {name}, from {low:+} to {high:+} deviations: {np.mean(hits):.1%} of {len(hits):,}")
    return float(np.mean(hits))


def dia(folder: Path) -> dict[str, float]:
    market = elv.read_market(
        folder / "chains.csv",
        folder / "weights.csv",
        "DIA",
        date="2026-07-10",
        rate=RATE,
        exercise="american",
    )
    print(f"DIA, 10 July 2026\n{market.screening()}")
    fit = elv.calibrate(market)
    near = [part for part in fit.indices if part.quotes.years <= 1]
    far = [part for part in fit.indices if part.quotes.years > 1]
    print("Inside their spread")
    scores = {
        "members": inside_spread("members", fit.members, -2, 2),
        "near": inside_spread("DIA out to one year", near, -3, 2),
        "far": inside_spread("DIA beyond", far, -3, 2),
    }

    (december,) = [part for part in far if part.quotes.label == "2027-12-17"]
    stale = [
        f"{quote.strike:g}"
        for quote in market.dropped
        if (quote.ticker, quote.expiry, quote.side) == ("DIA", "2027-12-17", "put")
        and quote.reason.startswith("stale")
    ]
    print("December 2027 puts dropped as stale:", ", ".join(stale))
    print(f"Its forward over its members': {december.basis:+.2%}")
    return scores | {"basis": float(december.basis or np.nan)}


def nifty(folder: Path, small: bool = False) -> float:
    """The miss of the index's April closes, in vol points rms. `small` fits that expiry alone."""
    file = folder / "fo01APR2022bhav.csv"
    market = elv.read_market(file, folder / "weights.csv", "NIFTY", rate=RATE)
    print(f"Nifty, 1 April 2022\n{market.screening()}")
    if small:
        slices = tuple(p for p in market.slices if p.ticker != "NIFTY" or p.label == "2022-04-28")
        market = dataclasses.replace(market, slices=slices)
    model = elv.calibrate(market).model
    (april,) = [p for p in market.slices if (p.ticker, p.label) == ("NIFTY", "2022-04-28")]

    # Taken from the file again, so that a close that screening dropped still counts.
    with file.open(newline="") as stream:
        closes = [
            (float(row["STRIKE_PR"]), float(row["CLOSE"]))
            for row in csv.DictReader(stream)
            if (row["INSTRUMENT"], row["SYMBOL"]) == ("OPTIDX", "NIFTY")
            and row["EXPIRY_DT"] == "28-Apr-2022"
            and float(row["CONTRACTS"]) > 0
            and 0.88 <= float(row["STRIKE_PR"]) / april.forward <= 1.08
            and (row["OPTION_TYP"] == "CE") == (float(row["STRIKE_PR"]) >= april.forward)
        ]
    strikes, prices = np.array(sorted(closes)).T
    growth, calls = np.exp(RATE * april.years), strikes >= april.forward
    quoted = elv.implied_vol(growth * prices, april.forward, strikes, april.years, calls)
    fitted = elv.smile(model, "NIFTY", expiry=april.years, strikes=strikes).vols
    rms = 100 * float(np.sqrt(np.mean((np.asarray(fitted) - np.asarray(quoted)) ** 2)))
    print(
        f"28 April, 88% to 108% of the forward: {rms:.3f} vol points rms "
        f"on {len(strikes)} closes, of which {np.isin(strikes, april.strikes).sum()} were fitted"
    )
    return rms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds the two markets' folders")
    data = parser.parse_args().data
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    warnings.simplefilter("ignore", elv.ElvWarning)
    dia(data / "dia_2026-07-10")
    print()
    nifty(data / "nifty_2022-04-01")


if __name__ == "__main__":
    main()
