"""How well a model that is fitted to SPY alone prices the options of six sector funds.

    python -m experiments.sector_funds DIR [--half-lives]

DIR holds the S&P 500's chains of 10 July 2026, with the funds' chains, weights, sector labels and a
year of closes. `--half-lives` runs instead the test, within the closes, behind the default
half-life.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import elvjax as elv
from elvjax.calibration.pattern import common_factors, factor_pattern
from elvjax.calibration.returns import return_correlations
from elvjax.io.reference.history import read_history
from elvjax.market.history import History

FUNDS = ("XLK", "XLF", "XLV", "XLY", "XLP", "XLU")
EXPIRIES = ("2026-09-18", "2027-01-15")
HALF_LIVES = (20, 40, 60, 90, 120, 250, np.inf)


def read_cut(folder: Path, funds: Sequence[str] = FUNDS) -> elv.Market:
    """SPY and the funds at `EXPIRIES`. A member that lacks one has the expiries on either side."""
    quotes = pd.concat([pd.read_csv(folder / name) for name in ("chains.csv.gz", "funds.csv.gz")])
    listed = quotes.filter(["ticker", "expiration"]).drop_duplicates().sort_values("expiration")
    nearest = [
        side.groupby("ticker").nth(place)
        for expiry in EXPIRIES
        for side, place in (
            (listed[listed.expiration <= expiry], -1),
            (listed[listed.expiration >= expiry], 0),
        )
    ]
    indices = ["SPY", *funds]
    return elv.read_market(
        quotes.merge(pd.concat(nearest).drop_duplicates()),
        {index: folder / f"weights_{index}.csv" for index in indices},
        indices,
        date="2026-07-10",
        rate=0.04,
        exercise="american",
        proxy_missing=True,
    )


def with_indices(market: elv.Market, indices: Sequence[str]) -> elv.Market:
    """The market without its other indices."""
    others = set(market.indices) - set(indices)
    return dataclasses.replace(
        market,
        spots={name: spot for name, spot in market.spots.items() if name not in others},
        slices=tuple(part for part in market.slices if part.ticker not in others),
        indices={index: market.indices[index] for index in indices},
    )


def quoted_vols(market: elv.Market) -> np.ndarray:
    """Each fund's vol at the money, by expiry, from smiles fitted to its own quotes."""
    slices = tuple(part for part in market.slices if part.ticker in FUNDS)
    alone = elv.Market({fund: market.spots[fund] for fund in FUNDS}, slices, curve=market.curve)
    model = elv.calibrate(dataclasses.replace(alone, date=market.date), correlation=0.0).model
    return vols_at_the_money(model, FUNDS)


def vols_at_the_money(model: elv.Model, baskets: Sequence) -> np.ndarray:
    def vol(basket: dict[str, float] | str, expiry: str) -> float:
        forward = elv.smile(model, basket, expiry, moneyness=1.0).forward
        return float(elv.smile(model, basket, expiry, strikes=forward).vols[0])

    return np.array([[vol(basket, expiry) for expiry in EXPIRIES] for basket in baskets])


def index_errors(fit: elv.Fit) -> list[float]:
    """SPY's rms error at each expiry, on its quotes from -3 to +2 standard deviations."""
    errors = []
    for part in (part for part in fit.indices if part.quotes.ticker == "SPY"):
        k, vols = part.quotes.log_moneyness, part.quotes.vols
        deviations = k / (np.interp(0.0, k, vols) * np.sqrt(part.quotes.years))
        near = (deviations >= -3) & (deviations <= 2)
        errors.append(float(np.sqrt(np.mean((part.vols - vols)[near] ** 2))))
    return errors


def share_inside(fit: elv.Fit) -> float:
    """The share of the funds' quotes whose spreads hold the model's vol."""
    return np.concatenate([p.inside for p in fit.indices if p.quotes.ticker != "SPY"]).mean().item()


def main(folder: Path) -> None:
    market, closes = read_cut(folder), read_history(folder / "closes.csv.gz")
    spy, quoted = with_indices(market, ["SPY"]), quoted_vols(market)
    labels = dict(pd.read_csv(folder / "sectors.csv").to_numpy().tolist())
    cases = {
        "no pattern": (spy, {}),
        "sector labels": (dataclasses.replace(spy, sector_labels=labels), {}),
        "history": (spy, {"history": closes}),
        "history, all days alike": (spy, {"history": closes, "half_life": np.inf}),
        "history, and the funds as indices": (market, {"history": closes}),
    }

    def pairs(values: Sequence | np.ndarray, digits: int = 1) -> list[str]:
        return [", ".join(f"{100 * value:z.{digits}f}" for value in pair) for pair in values]

    print(f"Model less market at the money, in vol points, for {' and '.join(EXPIRIES)}\n")
    print("| | " + " | ".join([*FUNDS, "Funds, rms", "SPY, rms"]) + " |\n" + "|---" * 9 + "|")
    print("| " + " | ".join(["the funds' own vols", *pairs(quoted), "", ""]) + " |")
    for name, (fitted, choices) in cases.items():
        fit = elv.calibrate(fitted, **choices)
        errors = vols_at_the_money(fit.model, [market.indices[fund] for fund in FUNDS]) - quoted
        rms = f"{100 * np.sqrt(np.mean(errors**2)):.2f}"
        cells = [name, *pairs(errors), rms, *pairs([index_errors(fit)], 2)]
        print("| " + " | ".join(cells) + " |", flush=True)
        if len(fitted.indices) > 1:
            print(f"\nAs indices, {share_inside(fit):.1%} of the funds' quotes are inside spreads.")


def half_lives(folder: Path) -> None:
    """Estimate the pattern up to a day, and predict the eleven sectors' vols in the next 42 days.

    As in a calibration, the members' vols are given, and the market factor's strength is fitted to
    the index's vol. No option on a fund enters.
    """
    history = read_history(folder / "closes.csv.gz")
    held = pd.read_csv(folder / "weights_SPY.csv").merge(pd.read_csv(folder / "sectors.csv"))
    closes = pd.DataFrame(history.closes, columns=list(history.tickers))
    held = held[held.ticker.isin(closes.columns[closes.notna().mean() > 0.9])]
    closes = closes[held.ticker].to_numpy()
    sectors = pd.get_dummies(held.sector).to_numpy().T

    def correlations(days: slice, half_life: float) -> np.ndarray:
        part = History(tuple(held.ticker), history.dates[days], closes[days])
        return return_correlations(part, half_life).values

    def misses(day: int, half_life: float) -> np.ndarray:
        vols = np.nanstd(np.diff(np.log(closes[:day]), axis=0).clip(-0.15, 0.15), axis=0)
        risks = (held.shares * held.spot).to_numpy() * vols
        loadings = common_factors(correlations(slice(day + 1), half_life), risks)
        pattern = factor_pattern(loadings, risks, np.zeros((0, len(risks))))
        realised, baskets = correlations(slice(day, day + 43), np.inf), sectors * risks

        def variances(strength: float, risks: np.ndarray) -> np.ndarray:
            angles = strength * np.asarray(pattern.betas)[:, None]
            shared = np.hstack([np.tanh(angles), pattern.residuals / np.cosh(angles)])
            return np.sum((risks @ shared) ** 2, -1) + risks**2 @ (1 - np.sum(shared**2, 1))

        strength: Any = brentq(lambda x: variances(x, risks) - risks @ realised @ risks, 0, 3)
        return np.log(variances(strength, baskets) / np.sum(baskets @ realised * baskets, 1)) / 2

    print("| Half-life | Relative error of a sector's vol, rms |\n|---|---|")
    for half_life in HALF_LIVES:
        errors = [misses(day, half_life) for day in (125, 155, 185, 210)]
        print(f"| {half_life} | {np.sqrt(np.mean(np.square(errors))):.1%} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--half-lives", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    warnings.simplefilter("ignore", elv.ElvWarning)
    (half_lives if arguments.half_lives else main)(arguments.folder)
