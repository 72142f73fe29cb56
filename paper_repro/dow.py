"""The paper's Dow quotes, and the models that its tables and figures compare on them."""

import csv
import tempfile
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import elvjax as elv
from paper_repro import five_stocks
from paper_repro.results import printed

INDEX = "DJX"
EXPIRIES = {"1m": 1 / 12, "2m": 2 / 12, "3m": 0.25, "6m": 0.5, "1y": 1.0, "18m": 1.5, "2y": 2.0}
HOW_TO_GET = (
    "The Dow quotes are not shipped. Clone https://github.com/NFZaugg/BasketOptionsRearrangement "
    "(BSD 3-Clause, Nicola Zaugg) and pass its folder as --dow; or pass a folder that holds "
    f"quotes.csv and weights.csv, with the index as {INDEX}."
)
_SOURCE_ROWS = {"spotPrices.csv": 30, "vol_index.csv": 7, "vol_members.csv": 210, "bidask.csv": 10}


def read_dow(folder: Path) -> elv.Market:
    """Read a folder in our layout, or in that of the repository that the quotes come from."""
    for place in (folder, folder / "data"):
        if (place / "quotes.csv").is_file():
            return _checked(elv.read_market(place / "quotes.csv", place / "weights.csv", INDEX))
        if any((place / name).is_file() for name in _SOURCE_ROWS):
            with tempfile.TemporaryDirectory() as scratch:
                _convert(place, Path(scratch))
                return read_dow(Path(scratch))
    raise elv.InputError(f"{folder} holds neither quotes.csv nor vol_members.csv. {HOW_TO_GET}")


def _checked(market: elv.Market) -> elv.Market:
    quoted = {(part.ticker, round(part.years, 6)) for part in market.slices}
    for ticker in dict.fromkeys([*five_stocks.NAMES, *market.spots]):
        for label, years in EXPIRIES.items():
            if (ticker, round(years, 6)) not in quoted:
                raise elv.InputError(f"The Dow quotes lack {ticker} at {label}. {HOW_TO_GET}")
    return market


def _numbers(path: Path) -> np.ndarray:
    shape = _SOURCE_ROWS[path.name], 1 if path.name == "spotPrices.csv" else len(five_stocks.LEVELS)
    try:
        numbers = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise elv.InputError(f"Cannot read {path}: {error} {HOW_TO_GET}") from error
    if numbers.shape != shape:
        raise elv.InputError(
            f"{path} has {numbers.shape} rows and columns below its header, not {shape}. "
            + HOW_TO_GET
        )
    return numbers


def _convert(source: Path, target: Path) -> None:
    """The source has no tickers. Its first five stocks are those of the paper's Table 1."""
    spots, index, members, spreads = (_numbers(source / name) for name in _SOURCE_ROWS)
    names = five_stocks.NAMES + [f"M{number:02}" for number in range(6, 31)]
    # Asks come first, and both start at three months.
    sides = {label: (spreads[5 + n], spreads[n]) for n, label in enumerate(list(EXPIRIES)[2:])}
    smiles = [(ticker, label) for ticker in [INDEX, *names] for label in EXPIRIES]
    quotes: list[list] = [["ticker", "expiry", "moneyness", "vol", "bid_vol", "ask_vol"]]
    for (ticker, label), vols in zip(smiles, np.vstack([index, members]), strict=True):
        blank = [""] * len(vols)
        spread = sides[label] if ticker == INDEX and label in sides else (blank, blank)
        quotes += [
            [ticker, label, *row] for row in zip(five_stocks.LEVELS, vols, *spread, strict=True)
        ]
    weights: list[list] = [["ticker", "shares", "spot"]]
    weights += [
        [name, five_stocks.SHARES, spot] for name, spot in zip(names, spots[:, 0], strict=True)
    ]
    for name, rows in (("quotes.csv", quotes), ("weights.csv", weights)):
        with (target / name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)


def match_correlation(miss: Callable[[float], float]) -> float:
    """The correlation at which a miss in vol, which rises with it, is zero."""
    return float(np.asarray(brentq(miss, 0.0, 0.99, xtol=1e-5)))


class Dow:
    """The quotes, and each model of them when it is first needed."""

    def __init__(self, market: elv.Market) -> None:
        self.market = market
        self.basket = dict(market.indices[INDEX])
        self.spots = {name: market.spots[name] for name in self.basket}
        self._rows = {
            (part.ticker, round(part.years, 6)): n for n, part in enumerate(market.slices)
        }

    def _row(self, ticker: str, label: str) -> int:
        return self._rows[ticker, round(EXPIRIES[label], 6)]

    def quotes(self, label: str, ticker: str = INDEX) -> elv.Slice:
        return self.market.slices[self._row(ticker, label)]

    def at_the_money(self, label: str) -> float:
        quotes = self.quotes(label)
        return float(np.interp(0.0, quotes.log_moneyness, quotes.vols))

    def vols(
        self, model: elv.Model, label: str, moneyness: np.ndarray, ticker: str = INDEX
    ) -> np.ndarray:
        basket = self.basket if ticker == INDEX else ticker
        return np.asarray(
            elv.smile(model, basket, expiry=EXPIRIES[label], moneyness=moneyness).vols
        )

    @cached_property
    def _sabr_slopes(self) -> np.ndarray:
        return np.asarray(elv.fit_smiles(self.market.slices, "sabr").marginals.log_slopes)

    def members(self, label: str) -> elv.Marginal:
        """The members' SABR marginals at one expiry."""
        rows = [self._row(name, label) for name in self.spots]
        return elv.Marginal(jnp.asarray(self._sabr_slopes[rows]))

    def index(self, label: str) -> elv.Marginal:
        return elv.Marginal(jnp.asarray(self._sabr_slopes[self._row(INDEX, label)]))

    def paper_model(self, kernels: Mapping[str, elv.Merton]) -> elv.Model:
        """SABR, the seven-node polynomial, and parameters linear in time between expiries."""
        by_years = {EXPIRIES[label]: kernel for label, kernel in kernels.items()}
        members = {
            EXPIRIES[e]: five_stocks.collocated(self.members(e), k) for e, k in kernels.items()
        }
        return elv.with_interpolation(elv.build_model(self.spots, members, by_years), "parameters")

    @cached_property
    def printed_kernels(self) -> dict[str, elv.Merton]:
        table = printed(7)
        rows: dict[str, Any] = {
            label: {name: table.cells[label, name] for name in table.columns} for label in EXPIRIES
        }
        return {label: elv.Merton(**row) for label, row in rows.items()}

    @cached_property
    def as_printed(self) -> elv.Model:
        return self.paper_model(self.printed_kernels)

    @cached_property
    def without_jumps(self) -> elv.Model:
        """No jumps, and at each expiry the correlation that meets the index at the money."""

        def kernel(correlation: float) -> elv.Merton:
            return five_stocks.kernel(intensity=0.0, correlation=correlation)

        # Without jumps the marginals do not depend on the correlation.
        model = self.paper_model({label: kernel(0.5) for label in EXPIRIES})

        def fitted(label: str) -> elv.Merton:
            def miss(correlation: float) -> float:
                kernels = dict.fromkeys(EXPIRIES.values(), kernel(correlation))
                trial = elv.with_interpolation(elv.with_kernel(model, kernels), "parameters")
                return self.vols(trial, label, np.ones(1))[0] - self.at_the_money(label)

            return kernel(match_correlation(miss))

        return self.paper_model({label: fitted(label) for label in EXPIRIES})

    @cached_property
    def refitted(self) -> elv.Model:
        with warnings.catch_warnings():
            # The page gives this model's misses a table of their own.
            warnings.simplefilter("ignore", elv.ElvWarning)
            return elv.calibrate(self.market, paper=True).model

    @cached_property
    def default(self) -> elv.Model:
        return elv.calibrate(self.market).model
