"""Forward prices: a smooth carry, and a drop on each ex-date."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.market.curve import RateCurve, accrued
from elvjax.market.dividends import Dividends, dividend_table
from elvjax.market.quanto import Quanto
from elvjax.programs.module import Module
from elvjax.programs.tracing import array_library

# Pads `ForwardCurve.ex_dates`. No expiry is this far away.
NEVER = 1000.0
# Times this close, in years, are one instant.
_INSTANT = 1e-9
# The share of its forward that a stock keeps if a shock takes its spot below its dividends.
_LEAST_KEPT = 1e-6
_MOST_ROUNDS = 100

Numbers = Array | np.ndarray


class ForwardCurve(Module):
    """The forward prices of some tickers, one to a row.

        F(t) = G(t) (S - sum of D_j / G(t_j) over the ex-dates t_j <= t),  G(t) = exp(int r - q).

    So a forward grows at the rate r less the yield q, and falls by the cash D_j on an ex-date.
    The yield includes the cost of borrowing. It is given by zero `yields` at `expiries`, and is
    `tail_yields` after the last of them. `ex_years` and `dividends` are padded with zeros.

    A ticker that is foreign in `quanto` has its own currency's rate for r, and so these forwards
    are in that currency.

    `ex_dates` are the times at which an engine needs a node: in a basket's curve, the distinct
    ex-dates of its holdings up to its horizon, rising, and padded with `NEVER`.

    Methods take one time, or times whose last axis runs over the rows. They are differentiable in
    every field, and a curve of NumPy arrays answers in NumPy.
    """

    spots: Float[Numbers, " ticker"]
    curve: RateCurve
    expiries: Float[Numbers, "ticker expiry"]
    yields: Float[Numbers, "ticker expiry"]
    tail_yields: Float[Numbers, " ticker"]
    ex_years: Float[Numbers, "ticker dividend"]
    dividends: Float[Numbers, "ticker dividend"]
    ex_dates: Float[Numbers, " ex_date"] = eqx.field(default_factory=lambda: np.zeros(0))
    quanto: Quanto | None = None

    @staticmethod
    def flat(
        spots: Float[np.ndarray, " ticker"],
        curve: RateCurve,
        yields: Float[np.ndarray, " ticker"],
        dividends: Sequence[Dividends],
    ) -> "ForwardCurve":
        """The curve of one constant yield and some cash dividends for each ticker."""
        return ForwardCurve(
            spots,
            RateCurve(np.asarray(curve.years, float), np.asarray(curve.rates, float)),
            np.ones((len(spots), 1)),
            yields[:, None],
            yields,
            dividend_table([paid.years for paid in dividends]),
            dividend_table([paid.amounts for paid in dividends]),
        )

    def at(self, years: ArrayLike, before: Bool[ArrayLike, "..."] = False) -> Any:
        """Each forward. On an ex-date it is that after the drop, unless `before` is true."""
        xp = array_library(self, years)
        spots, growth = xp.broadcast_arrays(self.spots, self.growth(years, before))
        return spots * growth

    def growth(self, years: ArrayLike, before: Bool[ArrayLike, "..."] = False) -> Any:
        """Each forward over its spot."""
        xp = array_library(self, years, before)
        payout = accrued(self.expiries, self.yields, years, self.tail_yields)
        interest, payout = xp.broadcast_arrays(self.interest(years), payout)
        carry = xp.exp(interest - payout)
        return carry * self.kept(years, before) if self.dividends.shape[-1] else carry

    def interest(self, years: ArrayLike) -> Any:
        """The interest that each ticker's own currency earns by this time."""
        paid = self.curve.interest(years)
        if self.quanto is None:
            return paid
        xp, own = array_library(self, years), self.quanto
        is_foreign, rates, years, paid = xp.broadcast_arrays(own.is_foreign, own.rates, years, paid)
        return xp.where(is_foreign > 0, rates * years, paid)

    def kept(self, years: ArrayLike, before: Bool[ArrayLike, "..."] = False) -> Any:
        """The share of each spot that is not paid out as cash dividends by this time."""
        xp = array_library(self, years, before)
        payout = accrued(
            self.expiries[:, None], self.yields[:, None], self.ex_years, self.tail_yields[:, None]
        )
        values = self.dividends * xp.exp(payout - self.interest(self.ex_years.T).T)
        shares = values / xp.maximum(self.spots, 1e-100)[:, None]
        cutoff = xp.asarray(years) + xp.where(before, -_INSTANT, _INSTANT)
        ex_years, cutoff, shares = xp.broadcast_arrays(self.ex_years, cutoff[..., None], shares)
        paid = xp.where((ex_years > 0) & (ex_years <= cutoff), shares, 0.0)
        return xp.maximum(1 - paid.sum(axis=-1), _LEAST_KEPT)

    def aged(self, elapsed: ArrayLike) -> "ForwardCurve":
        """The curve when some years have passed, at the same spots: the ex-dates come nearer."""
        xp = array_library(self, elapsed)
        return dataclasses.replace(
            self,
            ex_years=xp.where(self.ex_years > 0, self.ex_years - elapsed, 0.0),
            ex_dates=xp.where(self.ex_dates < NEVER, self.ex_dates - elapsed, NEVER),
        )

    def rows(self, rows: Int[Numbers, " row"]) -> "ForwardCurve":
        """The curve of some of the tickers, which may repeat."""
        names = ("spots", "expiries", "yields", "tail_yields", "ex_years", "dividends")
        by_row = {name: getattr(self, name) for name in (*names, "quanto")}
        return dataclasses.replace(self, **jax.tree.map(lambda leaf: leaf[rows], by_row))

    def through(
        self,
        expiries: Float[np.ndarray, "ticker pillar"],
        forwards: Float[np.ndarray, "ticker pillar"],
    ) -> "ForwardCurve":
        """This curve with the yields at which it passes through the quoted `forwards`.

        Without cash dividends one step is exact. With them the yields also discount the dividends,
        so Newton's method is run, with only the diagonal of the Jacobian.
        """
        curve = dataclasses.replace(self, expiries=expiries, yields=np.zeros(expiries.shape))
        for _ in range(_MOST_ROUNDS):
            misses = np.log(curve.at(expiries.T) / forwards.T)
            if abs(misses).max() < 1e-14:
                break
            steps = (misses * curve.kept(expiries.T)).T / expiries
            curve = dataclasses.replace(curve, yields=curve.yields + steps)
        return curve

    def extrapolated(
        self, stated: Float[np.ndarray, " ticker"], listed: Bool[np.ndarray, " ticker"]
    ) -> "ForwardCurve":
        """This curve with `tail_yields`, each ticker's yield after its last quoted expiry.

        If its quotes span a year, that is their average yield. Otherwise it is the `stated` yield
        or, where that is NaN, the quotes' whole payout spread over a year, so that one dividend is
        not repeated every month. Dividends that the user `listed` do not count as yield.
        """
        last = self.expiries[:, -1]
        payout = self.yields[:, -1] * last - np.where(listed, 0.0, np.log(self.kept(last)))
        seen = payout / np.maximum(last, 1.0)
        tails = np.where((last < 1) & ~np.isnan(stated), stated, seen)
        return dataclasses.replace(self, tail_yields=tails)


def padded_ex_dates(dates: Float[np.ndarray, " date"]) -> Float[np.ndarray, " ex_date"]:
    """The dates in an array of 0, 4, 16, 64... entries, so that few programs are compiled."""
    size = 4 if len(dates) else 0
    while size < len(dates):
        size *= 4
    return np.append(dates, np.full(size - len(dates), NEVER))
