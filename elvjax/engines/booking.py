"""From a term sheet and the closes to what is left of a trade today."""

import contextlib
import dataclasses
import datetime
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elvjax.engines.paths.constant import ConstantPath
from elvjax.engines.replay import Replay
from elvjax.engines.settlement import Settlement
from elvjax.engines.state import Payment, TradeState
from elvjax.errors import InputError, listing, unknown
from elvjax.market.calendars import NEW_YORK, WEEKDAYS, exchange_of
from elvjax.market.expiry import DayCount, to_date
from elvjax.market.fixings import Fixings
from elvjax.market.history import History
from elvjax.model.dates import TracedDayCount
from elvjax.model.layout import Held, held_tickers
from elvjax.model.model import Model
from elvjax.products import terms
from elvjax.products.linear import Ended
from elvjax.products.payoff import Payoff
from elvjax.products.product import Product
from elvjax.products.resolver import TermResolver
from elvjax.products.timeline import Timeline
from elvjax.products.underlying import Underlying
from elvjax.programs.tracing import at_once, is_traced, known_value, on_host


class Booking(NamedTuple):
    """A trade's shares, the resolver of its terms, and the payoff of its dates to come.

    It has no `settlement` if it pays at once on the model's curve, and no `state` if it has no
    past or a trace hides that.
    """

    shares: Held
    today: TermResolver
    payoff: Payoff
    settlement: Settlement | None
    state: TradeState | None


def book(model: Model, product: Product, closes: History | None, first: Model | None) -> Booking:
    """Return the trade as of the model's date. One with no `start` was struck in `first`, if given.

    If a trace hides the date, the terms are checked as on the day of the trace, and then count from
    the traced date. Those that need its calendar, such as "daily", tie the trace to its day.
    """
    counter = model.dates.counter()
    if isinstance(counter, TracedDayCount):
        _book(counter.day_count.peek(), model, product, closes, first)
        with contextlib.suppress(InputError):
            if closes is None:
                return _book(counter, model, product, closes, first)
    return _book(model.day_count, model, product, closes, first)


def _book(
    counter: DayCount | TracedDayCount,
    model: Model,
    product: Product,
    closes: History | None,
    first: Model | None,
) -> Booking:
    first = first if product.start is None else None
    shares, today = _resolver(counter, model, product, closes, first)
    timeline, state_keys = today.timeline, product._state_keys()
    if state_keys and product.initial is None and product.start is None and product._is_relative():
        raise InputError(
            f"`{state_keys[0]}` says that this {product.product} has been running, but its levels "
            "would be struck again at today's spots. Give its `initial` prices, or its `start`."
        )
    is_over = product.ages and bool(timeline.are_past(terms.array([today.expiry]))[0])
    payoff = None if is_over and not product.reads_past else product._payoff(today)
    has_past = is_over or bool(today.past.dates)
    if has_past and first is None:
        _check_past(product, today)
    ended = None
    if product.reads_past:
        ended = _at_expiry(payoff, today) if is_over else None
    elif has_past or timeline.start is not None or getattr(product, "called_on", None):
        payoff, ended = _replayed(product, payoff, today)
    if ended or payoff is None:
        payoff = Ended(np.zeros(1))
    is_running = has_past or timeline.start is not None
    paid_at = None if ended else product._payment_times(today, payoff.dates)
    if paid_at is None and product.funding_spread is None and not is_running:
        return Booking(shares, today, payoff, None, None)
    fixed = _with_payment_times(product, today)
    due = [(time, amount) for time, amount in fixed if time >= 0]
    lags = 0 * payoff.dates if paid_at is None else paid_at - payoff.dates
    spread = 0.0 if product.funding_spread is None else product.funding_spread
    state = _state(product, today, fixed, ended) if is_running else None
    return Booking(shares, today, payoff, Settlement.of(lags, spread, due), state)


def _resolver(
    counter: DayCount | TracedDayCount,
    model: Model,
    product: Product,
    closes: History | None,
    first: Model | None,
) -> tuple[Held, TermResolver]:
    """The spots have no derivative here, so a strike set from them stays fixed in a Greek."""
    shares = Held(product.held, product.has_legs)
    holdings = functools.cache(functools.partial(model.holdings, shares))

    def fixings(today: datetime.date) -> Fixings:
        names = filter(None, holdings())
        return Fixings(closes, {t: product.calendar or _exchange(model, t) for t in names}, today)

    start = first.day_count if first else None
    if product.start is not None:
        start = _start(product.start, Timeline(counter, None, False, fixings))
    timeline = Timeline(counter, start, closes is not None, fixings)
    expiry = timeline.years_to("expiry", product.expiry) if product.ages else 0.0
    if terms.is_above(-expiry, 0):
        expiry = timeline.postponed(terms.array([expiry]))[0]
    horizon = 0.0 if terms.is_above(-expiry, 0) else expiry
    basket = model.selection(shares).unplanned(horizon)
    held, spots = terms.array(basket.shares), known_value(basket.spots)
    spots = jax.lax.stop_gradient(basket.spots) if spots is None else spots

    def width() -> Any:
        widths = known_value(model.selection(shares).at_expiry(horizon).widths)
        return np.inf if widths is None else widths.max()

    today = TermResolver(timeline, expiry, spots, held, spots, spots, holdings, width, Underlying())
    if start is not None or product.initial is not None:
        today = _with_initial_prices(today, product, first)
    if product.weights is not None:
        held = held / held.sum() / today.initials
        by_ticker = {ticker: held[at] for at, ticker in enumerate(holdings()) if ticker}
        like = None if is_traced(product.weights) else product.held
        shares = Held(by_ticker, as_legs=False, like=like)
        today = dataclasses.replace(today, shares=held, in_performance=True)
    return shares, product._underlying(today)


def _exchange(model: Model, ticker: str) -> str:
    """The exchange that a ticker's name shows, or else that of an index in its currency."""
    is_foreign = ticker in model.foreign
    indices = (index for index in model.indices if (index in model.foreign) == is_foreign)
    shown = filter(None, map(exchange_of, (ticker, *indices)))
    return next(shown, WEEKDAYS if is_foreign else NEW_YORK)


def _start(start: Any, timeline: Timeline) -> DayCount:
    """The count of days from the strike date, which may not be in the future."""
    if timeline.years_to("start", start) >= 0 and to_date(start) != timeline.day(0.0):
        raise InputError(
            f"`start` is {start}, which is after the valuation date, and elvjax prices no forward "
            "start. Leave it out to strike the trade at today's spots."
        )
    return DayCount.of(start)


def _with_initial_prices(
    today: TermResolver, product: Product, first: Model | None
) -> TermResolver:
    """The resolver with the prices that were given, or those of the day of the strike."""

    def by_holding(prices: Any) -> Any:
        return terms.array([prices[ticker] if ticker else 1.0 for ticker in today.holdings()])

    timeline, openings = today.timeline, today.spots
    if first is not None:
        if lacking := [name for name in held_tickers(product.held) if name not in first.tickers]:
            raise unknown("ticker", lacking[0], first.tickers)
        openings = by_holding(dict(zip(first.tickers, np.asarray(first.spots), strict=True)))
    elif product.start is not None and product.initial is not None:
        openings = by_holding(product.initial)
    elif product.start is not None:
        days, fixings = np.array([to_date(product.start)], "datetime64[D]"), timeline.fixings
        prices = fixings.prices(days)
        if fixings.are_fixed(days)[0] and (product._is_relative() or not np.isnan(prices).any()):
            openings = today.by_holding(fixings.require(days, prices, "`start`"))[0]
    initials = openings if product.initial is None else by_holding(product.initial)
    return dataclasses.replace(today, initials=initials, openings=openings)


def _check_past(product: Product, today: TermResolver) -> None:
    """Refuse past dates whose levels or whose state would have two readings."""
    keys = listing(f"`{key}`" for key in today.past.dates or ["expiry"])
    is_watched = getattr(product, "monitoring", None) in ("daily", "continuous")
    needs_start = is_watched or (product.initial is None and product._is_relative())
    if product.start is None and (needs_start or product.product == "variance-swap"):
        raise InputError(
            f"{keys} has a date before the valuation date, so this {product.product} has been "
            "running. Give its `start`, and the closes since then with --closes, or `closes=`."
        )
    stated = [key for key in product._state_keys() if key in ("missed_coupons", "past_fixings")]
    if stated and today.past.dates.keys() & {"observations", "fixings"}:
        raise InputError(
            f"`{stated[0]}` would count again what the past dates of {keys} give from the closes. "
            "Remove it, or those dates."
        )


def _replayed(
    product: Product, payoff: Payoff | None, today: TermResolver
) -> tuple[Payoff | None, str | None]:
    """The payoff to come in the state that the past has left, and how the trade ended if it has."""
    whole = product._payoff(dataclasses.replace(today, replays=True))
    if whole.defines("on_paths") or known_value(whole.dates) is None:
        if not today.timeline.begin and not today.past.dates and payoff is not None:
            return payoff, None
        raise InputError(
            f"This {product.product} cannot be carried through its past, which needs rules by date "
            "and dates that are not traced. State its past in its terms, and leave out `start`."
        )
    called_on = getattr(product, "called_on", None)
    called_at = called_on and today.timeline.years_to("called_on", called_on)
    use = f"`{next(iter(today.past.dates), 'expiry' if payoff is None else 'start')}`"
    with at_once(whole):
        replay = Replay(whole, today, called_at, use)
    today.past.payments.extend(replay.payments)
    barrier, facts = whole.barrier, today.past.facts
    if barrier is not None and all(target for _, target in barrier.moves):
        if getattr(product, "knock_in", True) is not None:
            facts["knocked_in"] = sum(replay.state[name] for name, _ in barrier.moves) == 0
            facts["knocked_in"] &= sum(replay.state[name] for _, name in barrier.moves if name) > 0
        facts |= {"knocked_in_on": replay.touched_on} if replay.touched_on else {}
    if replay.ended or payoff is None:
        return None, replay.ended
    payoff = payoff.resumed(on_host(replay.state))
    facts |= payoff.facts()
    return payoff, None


def _at_expiry(payoff: Any, today: TermResolver) -> str:
    """Record the last payment of a payoff that holds its whole past, and say that it expired."""
    days, fixings = today.timeline.days([today.expiry]), today.timeline.fixings
    if not isinstance(payoff, Ended):
        closes = today.by_holding(fixings.require(days, fixings.prices(days), "`expiry`"))
        with at_once((payoff, today.shares, today.underlying)):
            levels, steps = jnp.full((2, 1), today.level_at(closes)[0]), np.size(payoff.dates)
            path = ConstantPath(jnp.zeros(2), jnp.ones(steps, int), jnp.ones(2), levels)
            today.past.payments.append((today.expiry, on_host(payoff.on_paths(path)[0])))
    return f"expired on {days[0]}"


def _with_payment_times(product: Product, today: TermResolver) -> list[tuple[float, Any]]:
    """The payments that the past has fixed, each at the time that it is made."""
    if not today.past.payments:
        return []
    times, amounts = zip(*today.past.payments, strict=True)
    paid_at = product._payment_times(today, np.array(times, float))
    paid_at = np.array(times, float) if paid_at is None else known_value(paid_at)
    # A sum of days, each over 365, can miss today by a rounding error.
    return list(zip(np.round(paid_at, 14).tolist(), amounts, strict=True))


def _state(
    product: Product, today: TermResolver, fixed: list[tuple[float, Any]], ended: str | None
) -> TradeState | None:
    """The trade's state in plain numbers, or None if a trace hides any of them."""
    facts = {key: x for key, x in today.past.facts.items() if not isinstance(x, datetime.date)}
    numbers = today.initials, facts, [product.notional * amount for _, amount in fixed]
    if is_traced(numbers):
        return None
    initials, facts, amounts = jax.tree.map(lambda x: np.asarray(x).tolist(), numbers)
    paid, due = [], []
    for (time, _), amount in zip(fixed, amounts, strict=True):
        (due if time >= 0 else paid).append(Payment(today.timeline.day(time), amount))
    pairs = zip(today.holdings(), initials, strict=True)
    initial = {ticker: price for ticker, price in pairs if ticker and product._is_relative()}
    return TradeState(initial, today.past.facts | facts, tuple(paid), tuple(due), ended)
