"""What every product is: checked terms, which resolve to a payoff made of arrays."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.errors import InputError, listing
from elvjax.model.layout import held_tickers
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.payoff import Payoff
from elvjax.products.resolver import TermResolver
from elvjax.products.underlying import Underlying

Kind = TypeVar("Kind", bound=type)

_BASKET = Underlying()


def _option_type(key: str, value: Any) -> str:
    """The word "call" or "put", from that word or its first letter in any case."""
    spelled = {"c": "call", "p": "put"}.get(str(value).strip().lower(), value)
    return terms.choice(key, spelled, ("call", "put"))


OPTION_TYPE = declared.Term(_option_type, "text")


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(term,))
def contract_terms(kind: Kind) -> Kind:
    """Makes a product immutable, and a pytree with no leaves so that it passes through `jit`."""
    made = dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(kind)
    return jax.tree_util.register_static(made)  # pyright: ignore[reportReturnType]


@contract_terms
class Product(abc.ABC):
    """The terms of a trade on `basket`: shares by ticker, a ticker alone, or "UNH=1,HD=2".

    `expiry` is a date, a number of years or a tenor. `notional` multiplies every payment.
    """

    product: ClassVar[str]
    basket: Mapping[str, terms.Number] | str = term(declared.TICKERS)
    expiry: terms.Expiry | Float[ArrayLike, ""] = term(declared.MOMENT)
    notional: terms.Number = term(declared.AMOUNT, default=1.0)
    id: str | None = term(declared.TEXT, default=None)

    def __post_init__(self) -> None:
        optional = {field.name for field in dataclasses.fields(self) if field.default is None}
        for key, kind in declared.terms_of(type(self)).items():
            if (value := getattr(self, key)) is not None or key not in optional:
                object.__setattr__(self, key, kind.parse(key, value))
        for key, value in self._checked().items():
            object.__setattr__(self, key, value)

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

    def _underlying(self, today: TermResolver) -> tuple[Underlying, TermResolver]:
        """The product's underlying, and `today` with that underlying's spot and initial level."""
        return _BASKET, today


@contract_terms
class Derivative(Product):
    """An option or a note, whose `underlying` is "basket", "worst-of" or "best-of".

    The last two are the least and the greatest of the members' prices over their `initial` levels,
    which are given by ticker and are today's by default. The shares then only name the members,
    and a level is a share of the initial one. On a basket, a percentage is of its `initial` value.
    """

    underlyings: ClassVar[tuple[str, ...]] = ("basket", "worst-of", "best-of")
    underlying: str = term(declared.TEXT, default="basket")
    initial: Mapping[str, terms.Number] | str | None = term(declared.TICKERS, default=None)

    def __post_init__(self) -> None:
        kind = terms.choice("underlying", self.underlying, self.underlyings)
        object.__setattr__(self, "underlying", kind)
        super().__post_init__()
        if self.initial is not None:
            _check_initial_levels(self.initial, self.basket)

    def _underlying(self, today: TermResolver) -> tuple[Underlying, TermResolver]:
        if self.underlying != "basket":
            return self._on_performance(today, self.underlying)
        if self.initial is not None:
            initial = (today.shares * self._initial_prices(today)).sum()
            today = dataclasses.replace(today, initial=initial)
        return _BASKET, today

    def _on_performance(self, today: TermResolver, kind: Any) -> tuple[Underlying, TermResolver]:
        """As `_underlying`, for the worst or the best of the members' prices over initial ones."""
        held = self._held_members(today)
        underlying = Underlying(kind, held / self._initial_prices(today))
        spot = extreme_today(underlying, today, held)
        return underlying, dataclasses.replace(today, spot=spot, initial=1.0, in_performance=True)

    def _held_members(self, today: TermResolver) -> np.ndarray:
        """True for each of the basket's legs that is not padding. An index is refused."""
        if today.holds_index:
            raise InputError(
                f"This {self.product} is on members, not on an index. Name the stocks in `basket`."
            )
        return np.array([ticker is not None for ticker in today.holdings()])

    def _initial_prices(self, today: TermResolver) -> Any:
        """Each leg's price from `initial`, or today's if the product has none."""
        if not isinstance(self.initial, Mapping):
            return today.spots
        return terms.array([self.initial[ticker] if ticker else 1.0 for ticker in today.holdings()])


@contract_terms
class Option(Derivative):
    """A product that is a call or a put at a strike."""

    type: Literal["call", "put"] | str = term(OPTION_TYPE)
    strike: terms.Level = term(declared.LEVEL)


def extreme_today(underlying: Underlying, today: TermResolver, held: np.ndarray) -> Any:
    """The level of a worst-of or a best-of at today's spots."""
    legs = (underlying.weights * today.spots)[held]
    return legs.max() if underlying.kind == "best-of" else legs.min()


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
