"""What every product is: checked terms, which resolve to a payoff made of arrays."""

import abc
import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, TypeVar, cast, dataclass_transform

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.errors import InputError, listing
from elvjax.market.calendars import known_calendar
from elvjax.model.layout import held_tickers
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.payoff import Payoff
from elvjax.products.resolver import TermResolver
from elvjax.products.underlying import Underlying

Kind = TypeVar("Kind", bound=type)

# Weights that are rounded, as thirds are, may miss 1 by this much.
_ROUNDED_WEIGHTS = 2e-3


def _option_type(key: str, value: Any) -> str:
    """The word "call" or "put", from that word or its first letter in any case."""
    spelled = {"c": "call", "p": "put"}.get(str(value).strip().lower(), value)
    return terms.choice(key, spelled, ("call", "put"))


def _date(key: str, value: Any) -> datetime.date:
    if not isinstance(parsed := terms.moment(key, value), datetime.date):
        raise InputError(f"`{key}` is {value!r}. Give a date, such as 2026-10-07.")
    return parsed


OPTION_TYPE = declared.Term(_option_type, "text")
DATE = declared.Term(_date, "time")
_CALENDAR = declared.Term(lambda key, value: known_calendar(str(value)), "text")


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(term,))
def contract_terms(kind: Kind) -> Kind:
    """Makes a product immutable, and a pytree with no leaves so that it passes through `jit`."""
    made = dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(kind)
    return jax.tree_util.register_static(made)  # pyright: ignore[reportReturnType]


@contract_terms
class Product(abc.ABC):
    """The terms of a trade on `basket`: shares by ticker, a ticker alone, or "UNH=1,HD=2".

    In place of the shares it may have `weights`: shares of value at the `initial` prices, so that
    the level starts at 1. Those prices are by default the closes on `start`, the strike date, or
    without one today's spots. A percentage is of the level at those prices.

    `expiry` is a date, a number of years or a tenor. `notional` multiplies every payment. Each is
    made `payment_lag` business days of `calendar` after it is fixed, and is discounted at the
    model's rate plus `funding_spread`.
    """

    product: ClassVar[str]
    # Whether `_payoff` itself reads the past, as one whose state is continuous must.
    reads_past: ClassVar[bool] = False
    # Whether its expiry runs from its start. That of shares is always today.
    ages: ClassVar[bool] = True
    basket: Mapping[str, terms.Number] | str | None = term(declared.TICKERS, default=None)
    expiry: terms.Expiry | Float[ArrayLike, ""] = term(declared.MOMENT)
    notional: terms.Number = term(declared.AMOUNT, default=1.0)
    id: str | None = term(declared.TEXT, default=None)
    weights: Mapping[str, terms.Level] | str | None = term(declared.WEIGHTS, default=None)
    initial: Mapping[str, terms.Number] | str | None = term(declared.TICKERS, default=None)
    start: datetime.date | str | None = term(DATE, default=None)
    payment_lag: int | str = term(declared.COUNT, default=0)
    funding_spread: terms.Level | None = term(declared.SPREAD, default=None)
    calendar: str | None = term(_CALENDAR, default=None)

    def __post_init__(self) -> None:
        optional = {field.name for field in dataclasses.fields(self) if field.default is None}
        for key, kind in declared.terms_of(type(self)).items():
            if (value := getattr(self, key)) is not None or key not in optional:
                object.__setattr__(self, key, kind.parse(key, value))
        if (self.basket is None) == (self.weights is None):
            has = "no `basket`" if self.basket is None else "both `basket` and `weights`"
            raise InputError(
                f"This {self.product} has {has}. Give `basket` as shares by ticker, or `weights` "
                "as shares of value."
            )
        if self.weights is not None:
            _check_weights(self.held)
        if self.initial is not None:
            _check_initial_levels(self.initial, self.held)
        for key, value in self._checked().items():
            object.__setattr__(self, key, value)

    @property
    def held(self) -> dict[str, Any]:
        """The numbers of `basket` or of `weights`, by ticker."""
        return cast(dict[str, Any], self.weights if self.basket is None else self.basket)

    @property
    def has_legs(self) -> bool:
        """Whether the payoff reads the tickers one by one, so that an index is a single leg."""
        return False

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.expiry))

    def _checked(self) -> dict[str, Any]:
        """Check the parsed terms against each other, and return any that must be rewritten."""
        return {}

    @abc.abstractmethod
    def _payoff(self, today: TermResolver) -> Payoff:
        """The product's payoff, with every date in years from `today` and every level a number."""

    def _underlying(self, today: TermResolver) -> TermResolver:
        """`today` for the product's own underlying."""
        return today

    def _payment_times(self, today: TermResolver, dates: Any) -> Any:
        """When what is fixed on each of a payoff's `dates` is paid, or None if at once."""
        lag = int(self.payment_lag)
        return today.timeline.after_business_days(dates, lag) if lag else None

    def _state_keys(self) -> list[str]:
        """The keys that were given to state what has happened so far."""
        return []

    def _is_relative(self) -> bool:
        """Whether the payoff depends on the initial prices."""
        levels = (getattr(self, key) for key in declared.terms_of(type(self)) if key != "id")
        return self.weights is not None or any(map(terms.is_percentage, levels))


@contract_terms
class Derivative(Product):
    """An option or a note, whose `underlying` is "basket", "worst-of" or "best-of".

    The last two are the least and the greatest of the members' prices over their `initial` levels.
    The shares then only name the members, and a level is a share of the initial one.
    """

    underlyings: ClassVar[tuple[str, ...]] = ("basket", "worst-of", "best-of")
    underlying: str = term(declared.TEXT, default="basket")

    def __post_init__(self) -> None:
        kind = terms.choice("underlying", self.underlying, self.underlyings)
        object.__setattr__(self, "underlying", kind)
        super().__post_init__()
        if self.weights is not None and self.has_legs:
            raise InputError(
                f"`weights` have no effect here, where this {self.product} compares its members "
                "or reads them one by one. Name them in `basket`."
            )

    @property
    def has_legs(self) -> bool:
        return self.underlying != "basket"

    def _underlying(self, today: TermResolver) -> TermResolver:
        return today if self.underlying == "basket" else on_performance(today, self.underlying)

    def _is_relative(self) -> bool:
        return self.underlying in ("worst-of", "best-of") or super()._is_relative()


@contract_terms
class Option(Derivative):
    """A product that is a call or a put at a strike."""

    type: Literal["call", "put"] | str = term(OPTION_TYPE)
    strike: terms.Level = term(declared.LEVEL)


def on_performance(today: TermResolver, kind: Any) -> TermResolver:
    """`today` for the worst or the best of the members' prices over their initial ones."""
    held = np.array([ticker is not None for ticker in today.holdings()])
    return today.on(Underlying(kind, held / today.initials), in_performance=True)


def side(word: str) -> Any:
    """1 for a call, and -1 for a put."""
    return terms.array(1.0 if word == "call" else -1.0)


def _check_initial_levels(initial: Any, basket: Any) -> None:
    """`initial` must have a positive level for each ticker held, and for no other."""
    held = held_tickers(basket)
    faults = {
        "has no level for": [ticker for ticker in held if ticker not in initial],
        "has a level, but the basket has no shares, for": [t for t in initial if t not in held],
        "is not positive for": [t for t, level in initial.items() if terms.is_at_most(level, 0)],
    }
    for fault, tickers in faults.items():
        if tickers:
            raise InputError(
                f"`initial` {fault} {listing(tickers)}. "
                f"Give `initial` a positive level for each of {listing(sorted(held))}."
            )


def _check_weights(weights: Mapping[str, Any]) -> None:
    total = sum(weights.values())
    if terms.is_above(abs(total - 1), _ROUNDED_WEIGHTS):
        ticker, weight = next(iter(weights.items()))
        like = f'"{weight:g}%"' if abs(total - 100) < 1 else f"{weight / (total or 1):.4g}"
        raise InputError(
            f"The `weights` add up to {total:.6g}. Give shares of value that add up to 1, such as "
            f"{ticker} = {like}."
        )
