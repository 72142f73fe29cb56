"""An autocallable note on a basket, or on the worst or the best of its members."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.errors import InputError
from elvjax.products import declared, terms
from elvjax.products.bounds import Bounds, LevelBounds
from elvjax.products.declared import term
from elvjax.products.monitoring import BarrierMonitor, Monitoring
from elvjax.products.note import initial_level
from elvjax.products.payoff import Cash, ExerciseRight, Observation, Payoff, State
from elvjax.products.product import Derivative, contract_terms
from elvjax.products.resolver import Calendar, TermResolver, expiry_mark
from elvjax.programs.tracing import array_library


class AutocallPayoff(Payoff):
    """A note that is "safe" until its barrier is touched, and "knocked_in" from then on.

    `observed` and `callable` are 1 on the dates of coupons and of automatic calls, and `coupons`
    is 0 on other dates. `knocked_in` is 1 for a note that starts so. With `memory`, the state
    "owed" holds the amount of the missed coupons, starting from `missed` of them.
    """

    pays_fractions: ClassVar[bool] = True
    initial: Float[ArrayLike, ""]
    observed: Float[ArrayLike, " date"]
    callable: Float[ArrayLike, " date"]
    call_levels: Float[ArrayLike, " date"]
    coupon_levels: Float[ArrayLike, " date"]
    coupons: Float[ArrayLike, " date"]
    final_coupon: Float[ArrayLike, ""]
    missed: Float[ArrayLike, ""]
    knocked_in: Float[ArrayLike, ""]
    memory: bool = eqx.field(static=True)

    def start(self) -> State:
        state = {"safe": 1 - jnp.asarray(self.knocked_in), "knocked_in": self.knocked_in}
        return state | {"owed": self._owed_today()} if self.memory else state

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
        most = 1 + abs(self.final_coupon) + coupons.sum() + self.missed * coupons.max()
        return -np.inf, level.dearest_cash * most

    def _triggers(self, date: Observation) -> tuple[Array, Array]:
        """1 where the note is called on a date, and 1 where it earns the coupon."""
        called = date.pick(self.callable) * date.step(date.level - date.pick(self.call_levels))
        earned = date.pick(self.observed) * date.step(date.level - date.pick(self.coupon_levels))
        return called, earned

    def _owed_today(self) -> Array:
        """The amount of the coupons missed before today, each as large as the next one due."""
        return jnp.asarray(self.coupons)[jnp.argmax(jnp.asarray(self.observed))] * self.missed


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
        accrued = jnp.cumsum(jnp.asarray(self.coupons)[self.firsts]) + self._owed_today()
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


_LEVELS = declared.several(declared.LEVEL)


def _levels_or_none(key: str, value: Any) -> Any:
    is_off = isinstance(value, str) and value.strip().lower() == "none"
    return "none" if is_off else _LEVELS.parse(key, value)


@contract_terms
class Autocallable(Derivative):
    """A note that repays early once the underlying is at or above `autocall` on an observation.

    `observations` is a count or a list; the first `no_call` of them cannot call. `autocall`,
    `coupon` and `coupon_barrier` are one value or one per date. The coupon, a share of the
    notional, is paid on each date at or above `coupon_barrier` (by default `autocall`) and at a
    call. With `memory`, coupons missed before are paid with it, `missed_coupons` of them from
    before today. On `issuer_calls` the issuer may repay at par, with the coupon that the date
    earns. `autocall="none"` turns the automatic call off.

    A note that is not called repays its notional and `final_coupon`. If `knock_in` was touched it
    repays its notional less the fall from the initial level `strike`. The `monitoring` of that
    level is "expiry", "observations", "daily", "continuous", a count or a list, and `knocked_in`
    says that it has been touched already.
    """

    product: ClassVar[str] = "autocallable"
    observations: terms.Schedule = term(declared.schedule())
    coupon: Any = term(declared.several(declared.SHARE), default=0.0)
    autocall: Any = term(_LEVELS._replace(parse=_levels_or_none, takes_none=True), default="100%")
    coupon_barrier: Any = term(_LEVELS, default=None)
    memory: bool | str = term(declared.FLAG, default=False)
    no_call: int | str = term(declared.COUNT, default=0)
    strike: terms.Level = term(declared.LEVEL, default="100%")
    knock_in: terms.Level | None = term(declared.LEVEL, default=None)
    monitoring: terms.Schedule = term(
        declared.monitoring("expiry", "observations"), default="expiry"
    )
    missed_coupons: int | str = term(declared.COUNT, default=0)
    knocked_in: bool | str = term(declared.FLAG, default=False)
    final_coupon: terms.Level = term(declared.SHARE, default=0.0)
    issuer_calls: terms.Schedule | None = term(declared.schedule(), default=None)

    def _checked(self) -> dict[str, Any]:
        for key in ("coupon", "autocall", "coupon_barrier"):
            if isinstance(values := getattr(self, key), tuple):
                terms.per_date(key, values, declared.TEXT.parse, self.observations)
        if self.missed_coupons and not self.memory:
            raise InputError("`missed_coupons` are paid only with `memory`. Set it, or drop them.")
        calls = self.autocall if isinstance(self.autocall, tuple) else None
        return {
            "coupon": self.coupon[0] if len(self.coupon) == 1 else self.coupon,
            "coupon_barrier": calls if self.coupon_barrier is None else self.coupon_barrier,
        }

    def _payoff(self, today: TermResolver) -> Payoff:
        calendar, monitoring = self._calendar(today)
        observed, places = calendar.masks["observations"], calendar.places["observations"]
        past_lockout = places >= int(self.no_call)
        callable_ = observed * past_lockout * (self.autocall != "none")
        initial = initial_level(today, self.strike)
        call_levels, coupon_levels = (
            terms.on_dates(self._trigger_levels(today, key, initial), places)
            for key in ("autocall", "coupon_barrier")
        )
        # A call always pays the coupon.
        lower = terms.array([call_levels, coupon_levels]).min(axis=0)
        knock_in = initial if self.knock_in is None else today.level("knock_in", self.knock_in)
        right = None
        if self.issuer_calls is not None:
            right = ExerciseRight(False, calendar.masks["issuer_calls"] * past_lockout)
        fields = {
            "dates": calendar.dates,
            "barrier": BarrierMonitor.of(monitoring, lower=knock_in, moves={"safe": "knocked_in"}),
            "right": right,
            "initial": initial,
            "observed": observed,
            "callable": callable_,
            "call_levels": call_levels,
            "coupon_levels": coupon_levels + callable_ * (lower - coupon_levels),
            "coupons": observed * terms.on_dates(terms.array(self.coupon).ravel(), places),
            "final_coupon": terms.array(self.final_coupon),
            "missed": terms.array(self.missed_coupons),
            "knocked_in": terms.array(self.knocked_in),
            "memory": bool(self.memory),
        }
        if right is None or not self.memory:
            return AutocallPayoff(**fields)
        counts = places + observed.astype(int)
        firsts = (counts[None, :] > np.arange(terms.size(self.observations))[:, None]).argmax(1)
        return CallableMemoryPayoff(**fields, counts=counts, firsts=firsts)

    def _trigger_levels(self, today: TermResolver, key: str, initial: Any) -> Any:
        """The levels that `key` gives. With none, a level that the underlying is always above."""
        given = getattr(self, key)
        if given is None or isinstance(given, str):
            return terms.array([-1e3 * initial])
        return today.levels(key, given)

    def _calendar(self, today: TermResolver) -> tuple[Calendar, Monitoring]:
        """All the note's dates, and when its knock-in is watched."""
        times = {"observations": today.times("observations", self.observations, in_order=True)}
        if self.issuer_calls is not None:
            times["issuer_calls"] = today.times("issuer_calls", self.issuer_calls)
        if self.knock_in is None or self.monitoring in ("expiry", "observations"):
            calendar = today.calendar(times)
            watched = expiry_mark(calendar.dates) * (self.knock_in is not None)
            if self.knock_in is not None and self.monitoring == "observations":
                watched = watched + calendar.masks["observations"] * (1 - watched)
            return calendar, Monitoring(calendar.dates, watched)
        monitoring = today.monitoring(self.monitoring)
        if monitoring.watched is not None:
            times["monitoring"] = today.times("monitoring", self.monitoring)
        calendar = today.calendar(times)
        watched = calendar.masks.get("monitoring")
        return calendar, Monitoring(calendar.dates, watched, monitoring.interval)
