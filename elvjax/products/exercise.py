"""Options that the holder may exercise early."""

from typing import ClassVar

import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.products import declared, terms
from elvjax.products.bounds import Bounds, LevelBounds
from elvjax.products.declared import term
from elvjax.products.payoff import Cash, ExerciseRight, Observation, Payoff, State
from elvjax.products.product import Option, contract_terms, side
from elvjax.products.resolver import TermResolver


class EarlyExerciseOption(Payoff):
    """A call (`side` is 1) or a put (-1) that its holder may exercise before the expiry too."""

    strike: Float[ArrayLike, ""]
    side: Float[ArrayLike, ""]

    def on_exercise(self, date: Observation, state: State) -> Cash:
        return state["alive"] * self.side * (date.level - self.strike)

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return state["alive"] * date.ramp((date.level - self.strike) * self.side)

    def bounds(self, level: LevelBounds) -> Bounds:
        return level.american(self.strike, self.side)


@contract_terms
class American(Option):
    """A call or put that can be exercised at any time up to expiry."""

    product: ClassVar[str] = "american"

    def _payoff(self, today: TermResolver) -> Payoff:
        strike, right = today.level("strike", self.strike), ExerciseRight(by_holder=True)
        return EarlyExerciseOption(today.expiry_alone(), strike, side(self.type), right=right)


@contract_terms
class Bermudan(Option):
    """A call or put that can be exercised at expiry and on `exercises`, a count or a list."""

    product: ClassVar[str] = "bermudan"
    exercises: terms.Schedule = term(declared.schedule())

    def _payoff(self, today: TermResolver) -> Payoff:
        dates, _ = today.dates("exercises", self.exercises)
        right = ExerciseRight(by_holder=True, allowed=np.ones(len(dates)))
        strike = today.level("strike", self.strike)
        return EarlyExerciseOption(dates, strike, side(self.type), right=right)
