"""An autocallable note on a basket, or on the worst or the best of its members."""

from typing import Any, ClassVar

import numpy as np

from elvjax.errors import InputError
from elvjax.market.expiry import DAYS_A_YEAR
from elvjax.products import declared, terms
from elvjax.products.autocall_payoff import AutocallPayoff, CallableMemoryPayoff
from elvjax.products.declared import term
from elvjax.products.monitoring import BarrierMonitor, Monitoring
from elvjax.products.note import StructuredNote
from elvjax.products.payoff import ExerciseRight, Payoff
from elvjax.products.product import contract_terms
from elvjax.products.resolver import SAME_DATE, Calendar, TermResolver, expiry_mark
from elvjax.programs.tracing import array_library, known_value

# Dates this close to an observation belong to it: a notice before, or a payment after.
SAME_PERIOD = 14.5 / DAYS_A_YEAR
# A smallest coupon above this, written with no sign, is a percentage.
_LARGE_COUPON = 0.35
_LEVELS = declared.by_date(declared.LEVEL)


@contract_terms
class Autocallable(StructuredNote):
    """A note that repays early once the underlying is at or above `autocall` on an observation.

    `observations` is a schedule, whose first `no_call` dates cannot call, and `payments` may give a
    date for each. `autocall`, `coupon` and `coupon_barrier` are one value or one per date, and any
    may be "none". The coupon, a share of the notional, is paid on each date at or above
    `coupon_barrier` (by default `autocall`) and at a call. With `memory`, coupons missed before are
    paid with it. On `issuer_calls` the issuer may repay at par, with that period's coupon.

    A note that is not called repays its notional and `final_coupon`. If `knock_in` was touched it
    repays its notional less the fall from `strike`. The `monitoring` of that level is "expiry",
    "observations", "continuous" or a schedule. Without closes, `knocked_in` and `missed_coupons`
    state what has happened so far.
    """

    product: ClassVar[str] = "autocallable"
    observations: terms.Schedule = term(declared.schedule())
    coupon: Any = term(declared.by_date(declared.COUPON), default=0.0)
    autocall: Any = term(_LEVELS, default="100%")
    coupon_barrier: Any = term(_LEVELS, default=None)
    memory: bool | str = term(declared.FLAG, default=False)
    no_call: int | str = term(declared.COUNT, default=0)
    monitoring: terms.Schedule = term(
        declared.monitoring("expiry", "observations"), default="expiry"
    )
    missed_coupons: int | str = term(declared.COUNT, default=0)
    knocked_in: bool | str = term(declared.FLAG, default=False)
    final_coupon: terms.Level = term(declared.COUPON, default=0.0)
    issuer_calls: terms.Schedule | None = term(declared.schedule(), default=None)
    payments: Any = term(declared.several(declared.MOMENT), default=None)

    @property
    def coupons(self) -> Any:
        """The coupon of each date, or the one of all, with 0 for "none"."""
        given = self.coupon if isinstance(self.coupon, tuple) else (self.coupon,)
        return terms.array(terms.or_zeros(given)[0])

    def _checked(self) -> dict[str, Any]:
        self._check_counts(self.observations)
        self._check_effects()
        smallest = min(filter(None, terms.bare_numbers(self.coupon)), default=0.0)
        terms.plausible("coupon", smallest, _LARGE_COUPON)
        return {
            "coupon": self.coupon[0] if len(self.coupon) == 1 else self.coupon,
            "autocall": "none" if _is_off(self.autocall) else self.autocall,
            "coupon_barrier": self.autocall if self.coupon_barrier is None else self.coupon_barrier,
        }

    def _check_counts(self, dates: Any) -> None:
        for key in ("coupon", "autocall", "coupon_barrier"):
            if isinstance(values := getattr(self, key), tuple):
                terms.per_date(key, values, declared.TEXT.parse, dates)
        if not (self.payments is None or isinstance(dates, str)):
            given, count = len(self.payments), terms.size(dates)
            if given != count:
                raise InputError(
                    f"`payments` has {given} dates for {count} observations. Give one for each."
                )

    def _check_effects(self) -> None:
        if self.missed_coupons and not self.memory:
            raise InputError("`missed_coupons` are paid only with `memory`. Set it, or drop them.")
        if self.payments is not None and self.payment_lag:
            self._refuse("payment_lag", "beside `payments`. Remove those")
        if self.knock_in is None and not self.knocked_in:
            lack = "without a `knock_in`, since it then loses nothing. Give that level"
            if not (isinstance(self.strike, str) and terms.number("strike", self.strike) == 1):
                self._refuse("strike", lack)
            if self.monitoring != "expiry":
                self._refuse("monitoring", lack)
        if self.issuer_calls is None:
            if self.called_on is not None:
                self._refuse("called_on", "without `issuer_calls`. Give those")
            if self.no_call and _is_off(self.autocall):
                self._refuse("no_call", "which is never called. Give `autocall` or `issuer_calls`")

    def _state_keys(self) -> list[str]:
        return [key for key in ("missed_coupons", "knocked_in") if getattr(self, key)]

    def _payoff(self, today: TermResolver) -> Payoff:
        observations = self._observations(today)
        calendar, monitoring = self._calendar(today, observations)
        observed, places = calendar.masks["observations"], calendar.places["observations"]
        past_lockout = places >= int(self.no_call)
        initial = self._strike(today, "autocall", "coupon_barrier")
        (call_levels, has_call), (coupon_levels, _) = (
            self._triggers(today, key, initial, places) for key in ("autocall", "coupon_barrier")
        )
        callable_ = observed * past_lockout * has_call
        # A call always pays the coupon.
        lower = terms.array([call_levels, coupon_levels]).min(axis=0)
        knock_in = initial if self.knock_in is None else today.level("knock_in", self.knock_in)
        right = None
        if self.issuer_calls is not None:
            right = ExerciseRight(False, calendar.masks["issuer_calls"] * past_lockout)
        coupons = terms.on_dates(self.coupons, places)
        fields = {
            "dates": calendar.dates,
            "barrier": BarrierMonitor.of(monitoring, lower=knock_in, moves={"safe": "knocked_in"}),
            "right": right,
            "initial": initial,
            "observed": observed,
            "callable": callable_,
            "call_levels": call_levels,
            "coupon_levels": coupon_levels + callable_ * (lower - coupon_levels),
            "coupons": observed * coupons,
            "final_coupon": terms.array(self.final_coupon),
            "owed": terms.array(int(self.missed_coupons) * coupons[0]),
            "knocked_in": terms.array(self.knocked_in),
            "memory": bool(self.memory),
        }
        # On the one known path, the amount owed needs no state of its own.
        if right is None or not self.memory or today.replays:
            return AutocallPayoff(**fields)
        gone = today.past.dates.get("observations", 0)
        counts = places - gone + observed.astype(int)
        firsts = (counts[None, :] > np.arange(len(observations) - gone)[:, None]).argmax(1)
        return CallableMemoryPayoff(**fields, counts=counts, firsts=firsts)

    def _payment_times(self, today: TermResolver, dates: Any) -> Any:
        if self.payments is None:
            return super()._payment_times(today, dates)
        observations = self._observations(today)
        times = today.timeline.times("payments", self.payments)
        # An observation that a holiday has put off may since have passed its payment.
        is_early = known_value((times < observations - SAME_DATE) & (observations != 0))
        if is_early is not None and is_early.any():
            raise InputError(
                f"`payments` has {self.payments[is_early.argmax()]}, which is before its "
                "observation. Give a date for each observation, in order."
            )
        xp = array_library(times, dates, observations)
        own = terms.on_dates(times, xp.searchsorted(observations, dates - SAME_DATE))
        return xp.where(own < dates, dates, own)

    def _observations(self, today: TermResolver) -> Any:
        """The times of all the observations, whose last must not be mistaken for the expiry."""
        times = today.schedule("observations", self.observations, in_order=True)
        self._check_counts(len(times))
        gap = today.expiry - times[-1]
        is_near = self.payments is not None or terms.is_at_most(gap, SAME_PERIOD)
        if is_near and terms.is_above(gap, SAME_DATE):
            raise InputError(
                f"The `expiry` is {known_value(gap) * DAYS_A_YEAR:.3g} days after the last "
                "observation, and any loss would be fixed on it. Make it the final valuation date, "
                "and give the maturity as the last of `payments`, or by `payment_lag`."
            )
        return times

    def _triggers(self, today: TermResolver, key: str, initial: Any, places: Any) -> list[Any]:
        """The level that `key` gives on each date, and 1 where it gives one.

        For "none" it is a level that the underlying is always above.
        """
        given = getattr(self, key)
        levels, has_level = terms.or_zeros((given,) if isinstance(given, str) else given)
        levels = today.levels(key, levels) - 1e3 * initial * (1 - np.array(has_level))
        return [terms.on_dates(values, places) for values in (levels, has_level)]

    def _issuer_calls(self, today: TermResolver, observations: Any) -> Any:
        """The times of the issuer's calls, each on the observation of its coupon period."""
        times = today.schedule("issuer_calls", self.issuer_calls, slack=SAME_PERIOD)
        xp = array_library(times, observations)
        gaps = abs(times[:, None] - observations[None, :])
        nearest, is_far = xp.asarray(observations)[gaps.argmin(axis=1)], gaps.min(1) > SAME_PERIOD
        apart = known_value(is_far & (times < observations[-1]))
        if apart is not None and apart.any() and terms.is_above(self.coupons.max(), 0):
            raise InputError(
                f"Date {apart.argmax() + 1} of `issuer_calls` is over two weeks from any "
                "observation, so it is not clear which coupon that call pays. Give each call as "
                "its period's observation or payment date."
            )
        return xp.where(is_far, times, nearest)

    def _calendar(self, today: TermResolver, observations: Any) -> tuple[Calendar, Monitoring]:
        """The note's dates to come, and when its knock-in is watched."""
        times = {"observations": today.to_come("observations", observations)}
        if self.issuer_calls is not None:
            calls = self._issuer_calls(today, observations)
            times["issuer_calls"] = today.to_come("issuer_calls", calls)
        if self.knock_in is None or self.monitoring in ("expiry", "observations"):
            calendar = today.calendar(times)
            watched = expiry_mark(calendar.dates) * (self.knock_in is not None)
            if self.knock_in is not None and self.monitoring == "observations":
                watched = watched + calendar.masks["observations"] * (1 - watched)
            return calendar, Monitoring(calendar.dates, watched)
        monitoring = today.monitoring(self.monitoring)
        if monitoring.watched is not None:
            times["monitoring"] = today.looks(self.monitoring)
        calendar = today.calendar(times)
        watched = calendar.masks.get("monitoring")
        return calendar, Monitoring(calendar.dates, watched, monitoring.interval)


def _is_off(levels: tuple[Any, ...]) -> bool:
    return not any(terms.or_zeros(levels)[1])
