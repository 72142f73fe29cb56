"""The rules of an autocallable note."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from elvjax.products import terms
from elvjax.products.bounds import Bounds, LevelBounds
from elvjax.products.payoff import Cash, Observation, Payoff, State
from elvjax.programs.tracing import array_library


class AutocallPayoff(Payoff):
    """A note that is "safe" until its barrier is touched, and "knocked_in" from then on.

    `observed` and `callable` are 1 on the dates of coupons and of automatic calls, and `coupons`
    is 0 on other dates. `knocked_in` is 1 for a note that starts so. With `memory`, the state
    "owed" holds the amount of the missed coupons, starting from `owed`.
    """

    pays_fractions: ClassVar[bool] = True
    initial: Float[ArrayLike, ""]
    observed: Float[ArrayLike, " date"]
    callable: Float[ArrayLike, " date"]
    call_levels: Float[ArrayLike, " date"]
    coupon_levels: Float[ArrayLike, " date"]
    coupons: Float[ArrayLike, " date"]
    final_coupon: Float[ArrayLike, ""]
    owed: Float[ArrayLike, ""]
    knocked_in: Float[ArrayLike, ""]
    memory: bool = eqx.field(static=True)

    def start(self) -> State:
        state = {"safe": 1 - self.knocked_in, "knocked_in": self.knocked_in}
        return state | {"owed": self.owed} if self.memory else state

    def resumed(self, state: State) -> Payoff:
        owed = state.get("owed", self.owed)
        return dataclasses.replace(self, knocked_in=state["knocked_in"], owed=owed)

    def facts(self) -> dict[str, Any]:
        if not self.memory:
            return {}
        following = terms.array(self.coupons)[terms.array(self.observed).argmax()]
        if terms.is_at_most(following, 0):
            return {"coupons_owed": self.owed}
        return {"missed_coupons": self.owed / following, "coupons_owed": self.owed}

    def on_date(self, date: Observation, state: State) -> tuple[Cash, State]:
        called, earned = self._triggers(date)
        alive = state["safe"] + state["knocked_in"]
        due = alive * date.pick(self.coupons) + state.get("owed", 0.0)
        later = {name: state[name] * (1 - called) for name in ("safe", "knocked_in")}
        if self.memory:
            # A call pays the coupon, so what stays owed belongs to notes that are still alive.
            later["owed"] = due * (1 - earned)
        return alive * called + due * earned, later

    def dates_with_jumps(self) -> Float[ArrayLike, " date"]:
        return self.observed

    def at_expiry(self, date: Observation, state: State) -> Cash:
        loss = date.ramp(1 - date.level / self.initial)
        return state["safe"] * (1 + self.final_coupon) + state["knocked_in"] * (1 - loss)

    def on_exercise(self, date: Observation, state: State) -> Cash:
        return state["safe"] + state["knocked_in"]

    def bounds(self, level: LevelBounds) -> Bounds:
        dates = terms.array(self.dates)
        # Padding repeats the last date, which pays once.
        coupons = abs(terms.array(self.coupons)) * (
            array_library(dates).diff(dates, prepend=-1.0) > 0
        )
        most = 1 + abs(self.final_coupon) + coupons.sum() + self.owed
        return -np.inf, level.dearest_cash * most

    def _triggers(self, date: Observation) -> tuple[Any, Any]:
        """1 where the note is called on a date, and 1 where it earns the coupon."""
        called = date.pick(self.callable) * date.step(date.level - date.pick(self.call_levels))
        earned = date.pick(self.observed) * date.step(date.level - date.pick(self.coupon_levels))
        return called, earned


class CallableMemoryPayoff(AutocallPayoff):
    """The payoff of an autocallable that has memory and that its issuer may call.

    The issuer's choice depends on the exact amount of missed coupons, so that must be part of the
    state. Each of "safe" and "knocked_in" is therefore a vector, whose entry k is for notes that
    last paid a coupon on observation k. `counts` is the number of observations up to each date, and
    `firsts` is the index of each observation's date.
    """

    counts: Int[ArrayLike, " date"]
    firsts: Int[ArrayLike, " observation"]

    def start(self) -> State:
        fresh = jnp.zeros(np.size(self.firsts) + 1).at[0].set(1.0)
        return {"safe": fresh * (1 - self.knocked_in), "knocked_in": fresh * self.knocked_in}

    def on_date(self, date: Observation, state: State) -> tuple[Cash, State]:
        """Return a date's coupons and any repayment at a call, and the weights of the notes left.

        A note that earns the coupon is paid all that has accrued since its last one. Unless it is
        called, it then moves to the entry of this observation.
        """
        called, earned = self._triggers(date)
        accrued = jnp.cumsum(jnp.asarray(self.coupons)[self.firsts]) + self.owed
        accrued, count = jnp.append(0.0, accrued), date.pick(self.counts)
        due = jnp.matmul(accrued[count] - accrued, state["safe"] + state["knocked_in"])
        paid_up = (jnp.arange(len(accrued)) == count)[:, None]
        later = {
            name: weights * (1 - earned)[None]
            + paid_up * (weights.sum(0) * (earned - called))[None]
            for name, weights in state.items()
        }
        return self.on_exercise(date, state) * called + due * earned, later

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return super().at_expiry(date, {name: part.sum(0) for name, part in state.items()})

    def on_exercise(self, date: Observation, state: State) -> Cash:
        return super().on_exercise(date, state).sum(0)
