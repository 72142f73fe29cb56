"""Turns a product's tickers, dates and percentages into the arrays that an engine prices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from elvjax.engines.booking import Booking, book
from elvjax.engines.cautions import refuse_proxies, tell_of_model_limits
from elvjax.engines.engine import Contract, Engine
from elvjax.engines.limits import price_bounds, within_range
from elvjax.engines.registry import ENGINES
from elvjax.engines.state import TradeState
from elvjax.errors import InputError, unknown
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.market.history import History
from elvjax.model.basket_model import BasketModel
from elvjax.model.layout import Held
from elvjax.model.model import Model, require_model
from elvjax.numerics.sampling import Sampler, Sampling, whole_seed
from elvjax.products import terms
from elvjax.products.linear import Ended
from elvjax.products.payoff import Payoff
from elvjax.products.product import Product
from elvjax.products.underlying import Underlying
from elvjax.programs.tracing import is_traced, on_host

METHODS: tuple[str, ...] = ("auto", *(engine.name for engine in ENGINES))

# At a resolution of 1, no engine errs by this share of the underlying on a worthless option.
_ENGINE_ERROR = 2e-4
_MOST_VOL_FACTOR = 1.5


class Resolved(NamedTuple):
    """A trade that is ready to price: the model of its `shares`, its contract, and any state."""

    basket: BasketModel
    contract: Contract
    shares: Held
    state: TradeState | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Holds the pricing keywords that `price`, `greeks` and `price_book` share.

    An unknown `method`, a `resolution` outside 0.1 to 32, a `vol_factor` outside 0 to 1.5, or a
    `stochastic_vol` of the wrong type raises InputError. A key as `seed` becomes a whole number.
    `sampling` is checked here only if `paths` is given.
    """

    method: str = "auto"
    paths: int | None = None
    seed: Any = 0
    sampling: Sampling = "sobol"
    resolution: float = 1.0
    stochastic_vol: StochasticLocalVol | None = None
    vol_factor: Any = None
    closes: History | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if not 0.1 <= terms.number("resolution", self.resolution) <= 32:
            raise InputError(f"`resolution` is {self.resolution}. Give a number from 0.1 to 32.")
        if not isinstance(self.stochastic_vol, StochasticLocalVol | None):
            raise InputError("`stochastic_vol` takes an elv.StochasticLocalVol(...), or None.")
        if self.vol_factor is not None:
            size = terms.number("vol_factor", self.vol_factor, least=0)
            object.__setattr__(self, "vol_factor", size)
            if terms.is_above(size, _MOST_VOL_FACTOR):
                raise InputError(
                    f"`vol_factor` is {size}. It is the deviation of a log vol: give a number "
                    f"from 0 to {_MOST_VOL_FACTOR}, such as 0.5."
                )
        object.__setattr__(self, "seed", whole_seed(self.seed))
        if self.paths is not None:
            Sampler.of(1, self.paths, self.seed, self.sampling)

    def refusal(self, engine: Engine, is_fitted: bool = True) -> str | None:
        """Return why the engine would ignore a stochastic vol that is asked for, or None.

        An underlying's distribution at expiry is the same under any factor if it `is_fitted`.
        """
        if engine.has_vol_factor and self.stochastic_vol is not None:
            return "the members' vols are made stochastic by `vol_factor`, not by `stochastic_vol`"
        if engine.has_vol_factor or self.vol_factor is None or terms.is_at_most(self.vol_factor, 0):
            return None
        if engine.uses_local_vol:
            return "the basket's vol is made stochastic by `stochastic_vol`, not by `vol_factor`"
        return None if is_fitted else "it has no `vol_factor`, which would move this price"

    def sampler(
        self, engine: Engine, basket: BasketModel, payoff: Payoff, setup: Any
    ) -> Sampler | None:
        """Return the generator of the engine's random normals, or None if it does not sample.

        It draws `self.paths` paths, or the engine's default number. `setup` is the result of
        `engine.prepare`.
        """
        if engine.default_paths is None:
            return None
        paths = engine.default_paths if self.paths is None else self.paths
        dimensions = engine.dimensions(
            basket, payoff, paths, self.resolution, self.stochastic_vol, setup
        )
        return Sampler.of(dimensions, paths, self.seed, self.sampling)


def resolve(
    model: Model, product: Product, options: Options, first: Model | None = None
) -> Resolved:
    """Return the model of the product's basket, and the product as a `Contract` to price.

    The contract holds the terms as arrays and the engine that `options.method` selects. Raises
    InputError for invalid terms, a trade beyond the stated range, or a method that cannot price it.
    Warns if the model suits the trade poorly. A trade with no `start` was struck in the model
    `first`, if that is given.
    """
    require_model(model)
    if not isinstance(product, Product):
        raise InputError(f"Give a product such as elv.European(...), not {product!r}.")
    booking = book(model, product, options.closes, first)
    shares, today, payoff, settlement, state = booking
    is_over = isinstance(payoff, Ended)
    years, underlying = (0.0, Underlying()) if is_over else (today.years, today.underlying)
    basket = model.selection(shares).unplanned(years)
    status = "either" if is_traced(years) else "live" if years > 0 else "settled"
    status = "settled" if payoff.is_known() else status
    is_settled = status == "settled"
    in_range = 1.0 if is_settled else within_range(model, shares, years)
    is_fitted = basket.leg_count == 1 or (underlying.kind == "basket" and bool(model.indices))

    def tried(engine: Engine) -> tuple[BasketModel, str | None]:
        """The basket as the engine would take it, and any reason why it cannot."""
        if (refusal := engine.refusal(basket, payoff, underlying)) or is_settled:
            return basket, refusal
        if refusal := options.refusal(engine, is_fitted):
            return basket, refusal
        ready = engine.planned(model, shares, basket, payoff, underlying)
        return ready, None if ready is basket else engine.refusal(ready, payoff, underlying)

    engine, basket = _engine(product, basket, tried, options.method)
    size = 1.0 if payoff.pays_fractions or today.in_performance else abs(today.values).sum()
    setup = None if is_settled else engine.prepare(model, shares, basket, payoff, underlying)
    has_factor = engine.has_vol_factor and options.vol_factor is not None
    contract = Contract(
        payoff=payoff,
        underlying=underlying,
        notional=terms.array(product.notional)
        * in_range
        * model.dates.validity(today.timeline.date),
        tolerance=terms.array(_ENGINE_ERROR * size / min(options.resolution, 1.0) ** 2),
        bounds=_bounds(model, booking, underlying, years),
        settlement=settlement,
        sampler=None,
        stochastic_vol=options.stochastic_vol if engine.uses_local_vol else None,
        vol_factor=terms.array(options.vol_factor) if has_factor else None,
        setup=setup,
        horizon=terms.array(years),
        tables=None,
        engine=type(engine),
        status=status,
        resolution=float(options.resolution),
    )
    if not is_settled:
        contract = engine.completed(model, shares, basket, contract)
        sampler = options.sampler(engine, basket, payoff, contract.setup)
        contract = contract if sampler is None else dataclasses.replace(contract, sampler=sampler)
    refuse_proxies(model, shares)
    tell_of_model_limits(model, shares, years)
    return Resolved(basket, contract, shares, state)


def _bounds(model: Model, booking: Booking, underlying: Underlying, years: Any) -> Any:
    """The model-free bounds of one unit, on the trade's own curve and with what it is due."""
    selection, settlement = model.selection(booking.shares), booking.settlement
    at_expiry, due = selection.at_expiry(years), 0.0
    if settlement is not None:
        rates = jax.lax.stop_gradient(model.curve) if is_traced(model.curve) else model.curve
        discount = settlement.discount(rates := on_host(rates), years + settlement.lags[-1])
        at_expiry, due = at_expiry._replace(discount=discount), settlement.due_value(rates)
    return price_bounds(at_expiry, booking.payoff, underlying, selection.layout.is_quanto) + due


def _engine(
    product: Product,
    basket: BasketModel,
    tried: Callable[[Engine], tuple[BasketModel, str | None]],
    method: str,
) -> tuple[Engine, BasketModel]:
    """Return the engine named `method`, or for "auto" the first that can price the payoff.

    The basket comes back as `tried` made it ready. If the engine cannot, or none can, raises
    InputError with the reason and any methods that would work.
    """
    engines, refusals = [kind() for kind in ENGINES], {}
    for engine in sorted(engines, key=lambda engine: engine.defers(basket)):
        if method in ("auto", engine.name):
            ready, refusals[engine.name] = tried(engine)
            if refusals[engine.name] is None:
                return engine, ready
    able = [engine.name for engine in engines if tried(engine)[1] is None]
    if not able and method != "auto":
        raise InputError(
            f"No method can price this {product.product}. With {method}, {refusals[method]}."
        )
    if able:
        raise InputError(
            f"The method {method} cannot price this {product.product}. Use {' or '.join(able)}, "
            f"or leave it to auto. With {method}, {refusals[method]}."
        )
    reasons = " ".join(f"With {name}, {reason}." for name, reason in refusals.items())
    raise InputError(f"No method can price this {product.product}. {reasons}")
