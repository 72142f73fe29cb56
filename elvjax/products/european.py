"""Calls, puts and digitals on the underlying at one date."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.products import terms
from elvjax.products.bounds import Bounds, LevelBounds
from elvjax.products.payoff import Cash, Observation, Payoff, State, TerminalLaw
from elvjax.products.product import Option, contract_terms, side
from elvjax.products.resolver import TermResolver


class VanillaPortfolio(Payoff):
    """Cash, and some amounts of calls (whose side is 1) and puts (-1), all paid at expiry."""

    cash: Float[ArrayLike, ""]
    amounts: Float[ArrayLike, " option"]
    strikes: Float[ArrayLike, " option"]
    sides: Float[ArrayLike, " option"]

    @staticmethod
    def one(dates: Any, strike: Any, side: Any) -> "VanillaPortfolio":
        """A single call (`side` is 1) or put (-1), which expires on the last of `dates`."""
        one = terms.array([1.0])
        return VanillaPortfolio(dates, terms.array(0.0), one, strike * one, side * one)

    def at_expiry(self, date: Observation, state: State) -> Cash:
        sides, strikes = (jnp.asarray(part)[:, None] for part in (self.sides, self.strikes))
        options = date.ramp(sides * (date.level[None, :] - strikes))
        return state["alive"] * (self.cash + jnp.matmul(self.amounts, options))

    def closed_form(self, law: TerminalLaw) -> Float[Array, ""]:
        options = law.vanillas(self.strikes, jnp.greater(self.sides, 0))
        return jnp.matmul(self.amounts, options) + self.cash

    def strikes_read(self) -> Float[ArrayLike, " option"]:
        return self.strikes

    def bounds(self, level: LevelBounds) -> Bounds:
        amounts, cash = terms.array(self.amounts), level.discount * self.cash
        long, short = amounts * (amounts > 0), amounts * (amounts < 0)
        low, high = level.european(terms.array(self.strikes), terms.array(self.sides))
        return cash + long @ low + short @ high, cash + long @ high + short @ low


class CashOrNothing(Payoff):
    """Pays 1 at expiry above the strike (if `side` is 1) or below it (-1), and a half at it."""

    pays_fractions: ClassVar[bool] = True
    strike: Float[ArrayLike, ""]
    side: Float[ArrayLike, ""]

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return state["alive"] * date.step((date.level - self.strike) * self.side, tie=0.5)

    def closed_form(self, law: TerminalLaw) -> Float[Array, ""]:
        chance = law.digitals(jnp.atleast_1d(self.strike), jnp.atleast_1d(self.side) > 0)[0]
        # The quadrature's rounding may leave a certainty a hair above 1.
        return jnp.minimum(chance, 1.0)

    def strikes_read(self) -> Float[ArrayLike, " 1"]:
        return terms.array([self.strike])

    def bounds(self, level: LevelBounds) -> Bounds:
        return 0.0, level.discount


@contract_terms
class European(Option):
    """Pays max(B - strike, 0) for a call and max(strike - B, 0) for a put, on the underlying B."""

    product: ClassVar[str] = "european"

    def _payoff(self, today: TermResolver) -> Payoff:
        strike = today.level("strike", self.strike)
        return VanillaPortfolio.one(today.expiry_alone(), strike, side(self.type))


@contract_terms
class Digital(Option):
    """Pays 1 if the underlying ends above the strike for a call, or below it for a put."""

    product: ClassVar[str] = "digital"

    def _payoff(self, today: TermResolver) -> Payoff:
        strike = today.level("strike", self.strike)
        return CashOrNothing(today.expiry_alone(), strike, side(self.type))
