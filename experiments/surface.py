"""How well one surface fits raw quotes, and how it does at strikes and dates that it has not seen.

    python -m experiments.surface --data ../shared/data [--only borrowing]

It prints the figures of docs/model.md. Errors are in vol points unless a line says otherwise.
"""

import argparse
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import elvjax as elv

Selection = Callable[[int], np.ndarray]

DEVIATIONS = np.linspace(-3.0, 2.5, 23)
MONEYNESS = np.array([0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.35])
# Every split has two halves. Each picks positions among a smile's strikes, given their count.
SPLITS: dict[str, tuple[Selection, Selection]] = {
    "even, odd": (lambda n: np.arange(n) % 2 == 0, lambda n: np.arange(n) % 2 == 1),
    "in pairs": (lambda n: np.arange(n) % 4 < 2, lambda n: np.arange(n) % 4 >= 2),
    "at random": (
        lambda n: np.random.default_rng(n).permutation(n) < n / 2,
        lambda n: np.random.default_rng(n).permutation(n) >= n / 2,
    ),
}
# The S&P 500's chains are cut after the first of these expiries, and predicted at the second.
CUT, PREDICTED = "2026-11-20", "2027-12-17"


def dia_market(data: Path) -> elv.Market:
    folder = data / "dia_2026-07-10"
    terms = {"date": "2026-07-10", "rate": 0.04, "exercise": "american"}
    return elv.read_market(folder / "chains.csv", folder / "weights.csv", "DIA", **terms)


def dow_market(data: Path) -> elv.Market:
    folder = data / "dow_2021-12-08"
    return elv.read_market(folder / "quotes.csv", folder / "weights.csv", "DJX", rate=0)


def share_inside(fits: Iterable[elv.SliceFit]) -> float:
    """The share of all quotes with a spread, scored or not, at which the model lies inside it."""
    inside = [
        ((fit.quotes.bid_vols <= fit.vols) & (fit.vols <= fit.quotes.ask_vols))[quoted]
        for fit in fits
        if (quoted := np.isfinite(fit.quotes.bid_vols)).any()
    ]
    return float(np.concatenate(inside).mean())


def calendar_arbitrage(fit: elv.Fit, ticker: str) -> float:
    """The most vol that a later smile lacks for total variance to rise, from the model's prices.

    Each pair of quoted expiries is compared with each other and with the time halfway between.
    """

    def deviations(years: float, k: np.ndarray) -> np.ndarray:
        forward = elv.smile(fit.model, ticker, years, moneyness=np.ones(len(k))).forward
        found = elv.smile(fit.model, ticker, years, strikes=forward * np.exp(k))
        return np.asarray(found.vols) * np.sqrt(years)

    worst = 0.0
    quoted = sorted(part.years for part in fit.market.slices if part.ticker == ticker)
    for early, late in itertools.pairwise(quoted):
        k = deviations(early, 0 * DEVIATIONS) * DEVIATIONS
        path = np.array([deviations(years, k) for years in (early, (early + late) / 2, late)])
        worst = max(worst, np.max(np.maximum.accumulate(path) - path) / np.sqrt(late))
    return 100 * float(worst)


def prices(model: elv.Model, trades: Iterable[Any], **options: Any) -> np.ndarray:
    """The trades' values, which share one local vol."""
    book = elv.price_book(model, list(trades), **options)
    return np.array([np.nan if row.price is None else row.price.value for row in book.entries])


def repricing_error(model: elv.Model, index: str, expiries: Iterable[float]) -> float:
    """The largest gap between a vanilla on the grid and by quadrature, in bp of the spot."""
    spot = float(model.basket(index).spot)
    options = [
        elv.European(basket=index, type="call", strike=spot * moneyness, expiry=years)
        for years, moneyness in itertools.product(expiries, MONEYNESS)
    ]
    gaps = prices(model, options, method="pde") - prices(model, options, method="quadrature")
    return 1e4 * float(np.abs(gaps).max()) / spot


def with_strikes(market: elv.Market, tickers: Iterable[str], keep: Selection) -> elv.Market:
    """The market with only some of the strikes of these tickers, in smiles of eight or more."""

    def thinned(part: elv.Slice) -> elv.Slice:
        keys, kept = ("strikes", "vols", "bid_vols", "ask_vols"), keep(len(part.vols))
        return dataclasses.replace(part, **{key: getattr(part, key)[kept] for key in keys})

    names = set(tickers)
    slices = [thinned(p) if p.ticker in names and len(p.vols) >= 8 else p for p in market.slices]
    return dataclasses.replace(market, slices=tuple(slices))


def exotics(basket: str) -> dict[str, elv.Barrier]:
    """At-the-money options that knock out, which are the trades most exposed to the local vol."""
    terms = [
        *(("put", 75, expiry) for expiry in ("6m", "1y", "18m")),
        *(("put", 85, expiry) for expiry in ("3m", "1y")),
        ("put", 65, "2y"),
        *(("call", 125, expiry) for expiry in ("6m", "1y", "18m")),
        ("call", 110, "3m"),
        ("call", 135, "2y"),
    ]
    return {
        f"{expiry} {kind} out at {level}%": elv.Barrier(
            basket=basket,
            type=kind,
            strike="100%",
            expiry=expiry,
            barrier=f"{level}%",
            knock="down-and-out" if kind == "put" else "up-and-out",
        )
        for kind, level, expiry in terms
    }


def split_prices(
    market: elv.Market, basket: str, tickers: Iterable[str], split: str
) -> dict[str, tuple[float, float]]:
    """Each exotic's price from a calibration to either half of the strikes of `tickers`."""
    halves = [with_strikes(market, tickers, keep) for keep in SPLITS[split]]
    trades = exotics(basket)
    values = [prices(elv.calibrate(half).model, trades.values()) for half in halves]
    return dict(zip(trades, zip(*values, strict=True), strict=True))


def disagreement(pair: tuple[float, float]) -> float:
    return float(np.max(pair) / np.min(pair) - 1)


def held_out_errors(market: elv.Market, tickers: Iterable[str]) -> np.ndarray:
    """By expiry, the rms error at the odd strikes of `tickers` after a fit to their even ones."""
    names = list(tickers)
    model = elv.calibrate(with_strikes(market, names, SPLITS["even, odd"][0])).model
    errors: dict[float, list[float]] = {}
    for part in (part for part in market.slices if part.ticker in names):
        vols = elv.smile(model, part.ticker, part.years, strikes=part.strikes).vols
        errors.setdefault(part.years, []).extend((vols - part.vols)[1::2])
    return 100 * np.array([np.sqrt(np.mean(np.square(row))) for row in errors.values()])


def long_chains(data: Path, most: int | None = None) -> elv.Market:
    """The S&P 500's members that are quoted at `PREDICTED`, or the first `most` by name."""
    folder = data / "sp500_2026-07-10"
    quotes, weights = (pd.read_csv(folder / name) for name in ("chains.csv.gz", "weights_SPY.csv"))
    names = sorted(set(quotes.ticker[quotes.expiration == PREDICTED]) - {"SPY"})[:most]
    terms = {"date": "2026-07-10", "rate": 0.04, "exercise": "american"}
    quotes, weights = (table[table.ticker.isin(names)] for table in (quotes, weights))
    market = elv.read_market(quotes, weights, **terms)
    early = {part.ticker for part in market.slices if part.label <= CUT}
    late = {part.ticker for part in market.slices if part.label == PREDICTED}
    return only_members(market, sorted(early & late))


def only_members(market: elv.Market, names: Iterable[str]) -> elv.Market:
    """The market of these stocks alone, with no index."""
    spots = {name: market.spots[name] for name in names}
    slices = tuple(part for part in market.slices if part.ticker in spots)
    return dataclasses.replace(market, spots=spots, slices=slices, indices={})


def halves(market: elv.Market, count: int) -> list[list[str]]:
    """Some random halves of the members."""
    names, rng = market.members, np.random.default_rng(0)
    return [rng.permutation(names)[: len(names) // 2].tolist() for _ in range(count)]


def borrowing_errors(market: elv.Market, cuts: Iterable[Sequence[str]]) -> list[np.ndarray]:
    """For each list of stocks, their vols' errors at `PREDICTED` if their quotes end at `CUT`.

    A row is a stock, and the columns are strikes of 60, 80 and 100% of its forward. The truth is
    its smile as fitted to all its quotes.
    """
    years = next(part.years for part in market.slices if part.label == PREDICTED)

    def vols(short: Sequence[str]) -> np.ndarray:
        kept = tuple(p for p in market.slices if p.ticker not in short or p.label <= CUT)
        model = elv.calibrate(dataclasses.replace(market, slices=kept), correlation=0.3).model
        return 100 * np.asarray(_vols_at(model.surface, years))

    truth = vols([])
    return [(vols(short) - truth)[np.isin(market.members, short)] for short in cuts]


@jax.jit
def _vols_at(surface: Any, years: float) -> jax.Array:
    return jax.vmap(lambda smile: smile.vols(np.log([0.6, 0.8, 1.0]), years))(surface.at(years))


def print_borrowing(market: elv.Market) -> None:
    *by_half, alone = borrowing_errors(market, [*halves(market, 10), market.members])
    print(f"\n{len(market.members)} of the S&P 500, cut at {CUT}: 60, 80 and 100% at {PREDICTED}")
    for name, errors in (("half cut", np.vstack(by_half)), ("all cut", alone)):
        bias, rms = errors.mean(axis=0), np.sqrt(np.mean(errors**2, axis=0))
        print(f"  {name:9} bias {bias.round(1)}, rms {rms.round(1)}")
    bias = max(np.abs(errors.mean(axis=0)).max() for errors in by_half)
    rms = max(np.sqrt(np.mean(errors**2, axis=0)).max() for errors in by_half)
    print(f"  the worst half and strike: bias {bias:.1f}, rms {rms:.1f}")


def print_dia(market: elv.Market) -> None:
    fit = elv.calibrate(market)
    print(f"DIA: the verdict is {fit.verdict}", *fit.reasons, sep="\n  ")
    print(f"Inside their spreads: DIA {share_inside(fit.indices):.1%}", end=", ")
    print(f"members {share_inside(fit.members):.1%}")
    members = max(calendar_arbitrage(fit, ticker) for ticker in market.members)
    print(f"Calendar arbitrage: DIA {calendar_arbitrage(fit, 'DIA'):.3f}, members {members:.3f}")
    expiries = [0.25, 0.75, 1.25, 2.0, 2.4, *(part.quotes.years for part in fit.indices)]
    print(f"Vanillas on the grid: within {repricing_error(fit.model, 'DIA', expiries):.2f} bp")
    for split, tickers in [*((name, ["DIA"]) for name in SPLITS), ("even, odd", market.spots)]:
        print(f"\nStrikes of {'DIA' if len(tickers) == 1 else 'every ticker'} split: {split}")
        for name, pair in split_prices(market, "DIA", tickers, split).items():
            print(f"  {name:22} {pair[0]:7.3f} {pair[1]:7.3f} {disagreement(pair):6.1%}")


def print_dow(market: elv.Market) -> None:
    fit = elv.calibrate(market)
    errors = 100 * np.concatenate([part.errors for part in fit.members])
    print(f"\nThe Dow: the verdict is {fit.verdict}", *fit.reasons, sep="\n  ")
    print(f"Inside their spreads: {share_inside(fit.indices):.1%}")
    print(f"Members: {np.sqrt(np.mean(errors**2)):.3f} rms, {np.abs(errors).max():.3f} at worst")
    for name, tickers in (("the index", ["DJX"]), ("the members", market.members)):
        print(f"Strikes of {name} left out, by expiry:", held_out_errors(market, tickers).round(3))


def main() -> None:
    parser = argparse.ArgumentParser(description="How well one surface fits raw quotes.")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    studies = {
        "dia": lambda data: print_dia(dia_market(data)),
        "dow": lambda data: print_dow(dow_market(data)),
        "borrowing": lambda data: print_borrowing(long_chains(data)),
    }
    parser.add_argument("--only", choices=studies)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    warnings.simplefilter("ignore", elv.ElvWarning)
    for name in [arguments.only] if arguments.only else studies:
        studies[name](arguments.data)


if __name__ == "__main__":
    main()
