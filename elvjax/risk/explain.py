"""Profit attribution by full revaluation, one kind of market data after another."""

import dataclasses
import datetime
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from elvjax.engines.contract import Options, Resolved, resolve
from elvjax.engines.price import priced
from elvjax.errors import InputError, collected, listing, warn
from elvjax.market.fixings import with_day
from elvjax.market.history import History
from elvjax.model.model import Model
from elvjax.products.product import Product
from elvjax.programs.progress import announce
from elvjax.programs.stage import sharing
from elvjax.risk.book import Trade, as_product
from elvjax.risk.explanation import STEPS, Attribution, Explanation
from elvjax.risk.prediction import Prediction
from elvjax.risk.sensitivities import prepare_vegas
from elvjax.risk.transition import Transition

# A spot that moves by more than this factor may have been split.
_LARGE_MOVE = 1.45


def explained(
    before: Model,
    after: Model,
    trades: Sequence[tuple[Any, Trade]],
    options: Options,
    progress: Callable[[int, int], None],
) -> Explanation:
    """Return each trade's profit between the two models, or the `InputError` that it raised."""
    run, found, errors = _Revaluation(Transition(before, after), options), [], {}
    prepare_vegas(before, frozenset({"vega"}))
    with sharing():
        for done, (name, trade) in enumerate(trades, 1):
            announce(f"Explaining {name}")
            try:
                found.append(run.attribution(str(name), as_product(trade)))
            except InputError as error:
                errors[str(name)] = f"{errors.get(str(name), '')} {error}".lstrip()
            progress(done, len(trades))
    return Explanation(tuple(found), errors)


class _Revaluation:
    """Values trades in each model of a transition, with the closes that belong to it.

    In the step of time, the spots stay the first day's at every close in between.
    """

    def __init__(self, days: Transition, options: Options) -> None:
        self._days, self._options, self._prediction = days, options, Prediction(days)
        first, last = days.before.date, days.after.date
        assert first and last
        spots = dict(zip(days.before.tickers, np.asarray(days.before.spots).tolist(), strict=True))
        self._closes = still = options.closes
        if first < last:
            self._closes = with_day(still, first, spots) if days.is_from_a_close else still
            still = _up_to(still, first)
        for count in range((last - first).days):
            still = with_day(still, first + datetime.timedelta(count), spots)
        self._still_closes = still

    def attribution(self, name: str, product: Product) -> Attribution:
        days, first = self._days, self._days.before
        start = resolve(first, product, self._options, first)
        later = dataclasses.replace(self._options, closes=self._closes)
        end = resolve(days.after, product, later, first)
        self._warn_of_splits(start)
        price = priced(start)
        # The steps keep the first day's vol factor, whose change is one of dependence.
        held = later
        if price.vol_factor is not None:
            held = dataclasses.replace(later, method=price.method, vol_factor=price.vol_factor)
        settings = [dataclasses.replace(held, closes=self._still_closes), held, held, held]
        with collected():  # these models would only repeat the two days' warnings
            pairs = zip(days.models, settings, strict=True)
            between = [resolve(model, product, own, first) for model, own in pairs]
            values = [float(priced(trade).value) for trade in between]
        values = np.array([price.value, *values, priced(end).value], float)
        paid = np.array([_paid(trade) for trade in (start, *between, end)]) - _paid(start)
        paid[1:] += (dividends := self._dividends(product, start))
        predicted = self._prediction.of(start)
        predicted[0] += dividends
        steps = (
            dict(zip(STEPS, x, strict=True)) for x in (np.diff(values + paid).tolist(), predicted)
        )
        return Attribution(name, *np.array([values[0], values[-1], paid[-1]]).tolist(), *steps)

    def _dividends(self, product: Product, trade: Resolved) -> float:
        """The cash dividends that a holding of shares earns in between."""
        model = self._days.before
        if product.ages or model.dividends is None:
            return 0.0
        forwards = model.forwards
        has_gone = (forwards.ex_years > 0) & (forwards.ex_years <= self._days.elapsed + 1e-9)
        cash = (np.asarray(forwards.dividends) * has_gone).sum(axis=1)
        held = sum(count * cash[model.tickers.index(t)] for t, count in trade.shares.items())
        return float(product.notional * held)

    def _warn_of_splits(self, trade: Resolved) -> None:
        before, moved = self._days.before, self._days.models[1]
        ratios = dict(zip(before.tickers, np.divide(moved.spots, before.spots), strict=True))
        if names := [t for t in trade.shares if not 1 / _LARGE_MOVE < ratios[t] < _LARGE_MOVE]:
            moves = listing(f"{name} ({ratios[name] - 1:+.0%})" for name in names)
            warn(f"The move of {moves} counts as profit or loss. A split needs new terms.", names)


def _paid(trade: Resolved) -> float:
    return sum((payment.amount for payment in trade.state.paid), 0.0) if trade.state else 0.0


def _up_to(closes: History | None, day: datetime.date) -> History | None:
    if closes is None:
        return None
    count = sum(date <= day for date in closes.dates)
    return History(closes.tickers, closes.dates[:count], closes.closes[:count])
