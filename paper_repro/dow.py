"""The models that the paper's tables and figures compare on its Dow quotes."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import elvjax as elv
from paper_repro import five_stocks
from paper_repro.assumptions import Assumptions
from paper_repro.dow_files import EXPIRIES, INDEX
from paper_repro.results import printed


def match_correlation(miss: Callable[[float], float]) -> float:
    """The correlation at which a miss in vol, which rises with it, is zero."""
    return float(np.asarray(brentq(miss, 0.0, 0.99, xtol=1e-5)))


class Dow:
    """The quotes, and each model of them when it is first needed."""

    def __init__(self, market: elv.Market, assumed: Assumptions | None = None) -> None:
        self.market, self.assumed = market, assumed or Assumptions()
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
        """No jumps, and at each expiry the correlation that is assumed."""
        rule = self.assumed.no_jump_correlation

        def kernel(correlation: float) -> elv.Merton:
            return five_stocks.kernel(intensity=0.0, correlation=correlation)

        # Without jumps the marginals do not depend on the correlation.
        model = self.paper_model({label: kernel(0.5) for label in EXPIRIES})

        def fitted(label: str) -> elv.Merton:
            if rule != "at-the-money":
                own = self.printed_kernels[label].correlation
                return kernel(float(np.asarray(own if rule == "table-7" else float(rule))))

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
