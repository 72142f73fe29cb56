"""A note that repays by its underlying's return, which its issuer may have the right to call."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.errors import InputError
from elvjax.products import declared, terms, units
from elvjax.products.bounds import Bounds, LevelBounds
from elvjax.products.declared import term
from elvjax.products.european import VanillaPortfolio
from elvjax.products.payoff import Cash, ExerciseRight, Observation, Payoff, State, TerminalLaw
from elvjax.products.product import DATE, Derivative, contract_terms
from elvjax.products.resolver import TermResolver
from elvjax.programs.tracing import known_value

_PRICES = declared.by_date(declared.MULTIPLE)


class GapPortfolio(VanillaPortfolio):
    """Options and cash, less the amount `gap` below `level`, and at it if `at_level` is 1."""

    gap: Float[ArrayLike, ""]
    level: Float[ArrayLike, ""]
    at_level: Float[ArrayLike, ""]

    def at_expiry(self, date: Observation, state: State) -> Cash:
        # Each engine takes its ties as a plain number, so a hair in the level decides this one.
        level = self.level * (1 + 1e-10 * (2 * self.at_level - 1))
        below = date.step(-date.level + level)
        return super().at_expiry(date, state) - state["alive"] * self.gap * below

    def closed_form(self, law: TerminalLaw) -> Float[Array, ""]:
        below = law.digitals(jnp.atleast_1d(self.level), np.zeros(1, bool))[0]
        return super().closed_form(law) - self.gap * below

    def bounds(self, level: LevelBounds) -> Bounds:
        low, high = super().bounds(level)
        return low - level.discount * self.gap, high


class IssuerCallable(Payoff):
    """A note that pays `redemption` at expiry, unless its issuer calls it at one of `prices`."""

    pays_fractions: ClassVar[bool] = True
    redemption: VanillaPortfolio
    prices: Float[ArrayLike, " date"]

    def on_exercise(self, date: Observation, state: State) -> Cash:
        return state["alive"] * date.pick(self.prices)

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return self.redemption.at_expiry(date, state)


@contract_terms
class StructuredNote(Derivative):
    """What notes share: the level `strike` that returns are measured from, and a `knock_in`.

    `called_on` is the day on which the issuer has called it, which no close can tell.
    """

    strike: terms.Level = term(declared.LEVEL, default="100%")
    knock_in: terms.Level | None = term(declared.LEVEL, default=None)
    called_on: Any = term(DATE, default=None)

    def _strike(self, today: TermResolver, *keys: str) -> Any:
        """The `strike` as a number, once it and the levels under `keys` have one clear reading."""
        given = {key: getattr(self, key) for key in ("knock_in", *keys)}
        strike = today.level("strike", self.strike)
        if terms.is_at_most(strike, 0):
            raise InputError(f"`strike` is {self.strike}, which has no returns. Raise it.")
        level, initial = known_value(strike), known_value(today.initial)
        if today.in_performance or level is None or initial is None:
            return strike
        if not isinstance(self.strike, str) and self.initial is None and self.start is None:
            is_apart = abs(level / initial - 1) > 1e-9
            if shares := [key for key in given if is_apart and terms.is_percentage(given[key])]:
                raise InputError(
                    f"`strike` is {level:g}, but the percentage in `{shares[0]}` would be of "
                    f"today's {initial:g}. Give the `initial` prices, or the `start`."
                )
            initial = level
        for key, values in given.items():
            for number in terms.bare_numbers(values if type(values) is tuple else [values]):
                units.check_note_level(key, number, float(initial))
        return strike

    def _refuse(self, key: str, lack: str) -> None:
        raise InputError(f"`{key}` has no effect on this {self.product} {lack}, or remove `{key}`.")


@contract_terms
class Note(StructuredNote):
    """Repays its notional, plus `participation` times the underlying's rise from `strike`.

    The return paid is at most `cap`. A fall costs nothing up to `buffer`, or if the underlying ends
    above `knock_in`. With `dual_directional` such a fall is paid as a gain. Otherwise `gearing`
    times the fall beyond the buffer is lost, but at least `protection` is repaid: all of the
    notional by default, or none of it if there is a buffer or a knock-in.

    The issuer may redeem the note on the schedule `calls`, at `call_price`: one share of the
    notional, or one for each date. There is no call at the expiry itself.
    """

    product: ClassVar[str] = "note"
    participation: terms.Level = term(declared.MULTIPLE, default=1.0)
    cap: terms.Level | None = term(declared.MULTIPLE, default=None)
    buffer: terms.Level | None = term(declared.SHARE, default=None)
    protection: terms.Level | None = term(declared.SHARE, default=None)
    calls: terms.Schedule | None = term(declared.schedule(), default=None)
    call_price: Any = term(_PRICES, default=None)
    gearing: terms.Level | None = term(declared.MULTIPLE, default=None)
    dual_directional: bool | str = term(declared.FLAG, default=False)

    def _checked(self) -> dict[str, Any]:
        if self.dual_directional and self.buffer is None and self.knock_in is None:
            self._refuse("dual_directional", "as it stands. Give a `buffer` or a `knock_in`")
        if terms.is_above(self._floor(), 1 - 1e-12):
            for key in ("gearing", *("buffer", "knock_in") * (not self.dual_directional)):
                if getattr(self, key) is not None:
                    self._refuse(key, "which can lose nothing. Give a `protection` below 1")
        if self.calls is None:
            for key in ("call_price", "called_on"):
                if getattr(self, key) is not None:
                    self._refuse(key, "without `calls`, the dates of the issuer's right. Give them")
            return {}
        prices = 1.0 if self.call_price is None else self.call_price
        return {"call_price": terms.per_date("call_price", prices, declared.TEXT.parse, self.calls)}

    def _payoff(self, today: TermResolver) -> Payoff:
        redemption = self._redemption(today)
        if self.calls is None:
            return redemption
        times = today.schedule("calls", self.calls, in_order=len(self.call_price) > 1)
        given = terms.per_date("call_price", self.call_price, declared.TEXT.parse, len(times))
        dates, _, places = today.calendar({"calls": today.to_come("calls", times)})
        prices, has_call = (terms.on_dates(x, places["calls"]) for x in terms.or_zeros(given))
        right = ExerciseRight(by_holder=False, allowed=has_call)
        return IssuerCallable(dates, redemption, prices, right=right)

    def _floor(self) -> Any:
        is_protected = self.buffer is None and self.knock_in is None
        return float(is_protected) if self.protection is None else self.protection

    def _redemption(self, today: TermResolver) -> VanillaPortfolio:
        """A bond, a call spread, and a put spread that the holder has sold.

        In shares of the strike, losses begin at `edge`. There a knock-in, or the end of a gain on
        the fall, makes the payment jump.
        """
        initial = self._strike(today)
        rise: Any = self.participation
        gearing: Any = 1.0 if self.gearing is None else self.gearing
        cap: Any = 0.0 if self.cap is None else self.cap
        edge = kink = 1 - terms.array(0.0 if self.buffer is None else self.buffer)
        floored = kink - (1 - self._floor()) / (gearing + 1e-16)
        knock_in = None if self.knock_in is None else today.level("knock_in", self.knock_in)
        if knock_in is not None:
            edge = terms.array([kink, knock_in / initial]).min()
            floored = terms.array([floored, edge]).min()
        dual = int(bool(self.dual_directional))
        amounts = [rise, -rise * (self.cap is not None), -gearing - dual, gearing, *[1] * dual]
        strikes = [1, 1 + cap / (rise + 1e-12), edge, floored, *[1] * dual]
        options = (
            today.expiry_alone(),
            terms.array(1.0),
            terms.array(amounts) / initial,
            terms.array(strikes).clip(-1e3, 1e3) * initial,
            terms.array([1, 1, -1, -1, *[-1] * dual]),
        )
        if knock_in is None and not dual:
            return VanillaPortfolio(*options)
        lost = terms.array([gearing * (kink - edge), 1 - self._floor()]).min()
        is_hit = knock_in is not None and knock_in / initial <= kink
        gap = lost + dual * (1 - edge), edge * initial, is_hit
        return GapPortfolio(*options, *map(terms.array, gap))
