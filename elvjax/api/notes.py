"""What a structurer asks of a note: when it is called, whether it loses, and its fair coupon."""

import dataclasses
from typing import Any

import numpy as np

from elvjax.api.options import options_of
from elvjax.api.price import price
from elvjax.engines.contract import Options, Resolved, resolve
from elvjax.engines.joint.engine import JointMonteCarlo
from elvjax.engines.local_vol_mc.engine import LocalVolMonteCarlo
from elvjax.engines.note_outcomes import mean_outcomes
from elvjax.engines.price import basket_name
from elvjax.errors import InputError
from elvjax.model.model import Model
from elvjax.printing import Column, Tabular
from elvjax.products import terms
from elvjax.products.autocallable import Autocallable
from elvjax.products.note import Note

# The secant search for a coupon stops within this share of the notional, or after so many prices.
_PRICE_TOLERANCE, _MOST_PRICES = 2e-5, 12


@dataclasses.dataclass(frozen=True, repr=False)
class NoteStatistics(Tabular):
    """How a note may end, by the pricing (risk-neutral) probabilities, which are no forecast.

    `call_probabilities` are the chances that the note is called, automatically or by its issuer,
    on each date of `years`. `expected_life` is in years. A loss is a repayment of less than the
    notional at expiry, whatever the coupons were, and `expected_loss` is the mean shortfall over
    all paths as a share of the notional. `std_errors` has the standard error of each of these.
    """

    years: np.ndarray
    call_probabilities: np.ndarray
    expected_life: float
    loss_probability: float
    expected_loss: float
    std_errors: dict[str, Any]
    method: str

    def caption(self) -> str:
        return (
            f"Expected life {self.expected_life:.2f} years, chance of a loss "
            f"{self.loss_probability:.1%}, expected loss over all paths {self.expected_loss:.2%} "
            f"({self.method})"
        )

    def columns(self) -> list[Column]:
        return [
            Column("years", self.years, ".3f"),
            Column("call_probability", self.call_probabilities, ".2%"),
            Column("std_error", self.std_errors["call_probabilities"], ".2%"),
            Column("called_by_then", np.cumsum(self.call_probabilities), ".2%"),
        ]


def note_statistics(model: Model, note: Autocallable | Note, **options: Any) -> NoteStatistics:
    """The chance of a call on each date, the expected life, and the chance and size of a loss.

    `options` are those of `price`. The numbers come from paths: those of "local-vol-mc" where it
    can price the note, and otherwise those of "joint-mc".
    """
    if not isinstance(note, Autocallable | Note):
        raise InputError(f"Give an elv.Autocallable or an elv.Note, not a {type(note).__name__}.")
    basket, contract, shares, state = _resolve_on_paths(model, note, options_of(**options))
    if state and state.ended:
        raise InputError(f"This note has ended, so its price tells all: {state}.")
    if contract.status != "live":
        raise InputError("This note expires today, so its price tells all. Give a later `expiry`.")
    found = mean_outcomes(basket, contract, basket_name(shares))
    years, firsts = np.unique(np.asarray(contract.payoff.dates), return_index=True)

    def named(numbers: np.ndarray) -> dict[str, Any]:
        totals = zip(
            ("expected_life", "loss_probability", "expected_loss"), numbers[-3:], strict=True
        )
        return {"call_probabilities": numbers[firsts]} | {key: float(x) for key, x in totals}

    values, errors = (named(np.asarray(part)) for part in found)
    return NoteStatistics(years, **values, std_errors=errors, method=contract.method)


def fair_coupon(model: Model, note: Autocallable, target: terms.Level = 1.0, **options: Any) -> Any:
    """The `coupon` at which the note is worth `target`, a share of its notional such as "98%".

    A note with a coupon for each date gets a tuple, which is its own coupons times one factor.
    `final_coupon` stays as it is. `options` are those of `price`. The price is linear in the coupon
    unless the issuer can call, so the secant method usually needs just two prices.
    """
    if not isinstance(note, Autocallable):
        raise InputError(f"Only an elv.Autocallable has a coupon, not a {type(note).__name__}.")
    wanted, given = float(terms.multiple("target", target)), np.asarray(note.coupons, float)
    given, options = given if len(given) > 1 else given[0], vars(options_of(**options))
    shape = given / given.max() if given.any() else np.ones_like(given)

    def coupon(size: float) -> Any:
        shares = tuple(map(terms.Percentage, np.ravel(size * shape)))
        return shares if shape.ndim else shares[0]

    def miss(size: float) -> float:
        trial = dataclasses.replace(note, coupon=coupon(size), notional=1.0)
        return float(price(model, trial, **options).value) - wanted

    points = [(size, miss(size)) for size in (0.0, 0.02)]
    if points[0][1] > 0:
        raise InputError(
            f"With no coupon the note is already worth {wanted + points[0][1]:.2%}, which is above "
            f"the `target` of {wanted:.2%}. Raise the target."
        )
    while len(points) < _MOST_PRICES:
        (first, early), (second, late) = points[-2:]
        slope = (late - early) / (second - first)
        if not (slope > 0 and 0 <= (size := second - late / slope) <= 1):
            break
        if note.issuer_calls is None or abs(late) < _PRICE_TOLERANCE:
            return coupon(size)
        points.append((size, miss(size)))
        # A new exercise policy for each coupon makes the price a little rough.
        if abs(size - second) < _PRICE_TOLERANCE:
            return coupon(size)
    raise InputError(
        f"No coupon from 0 to 100% was found to make the note worth {wanted:.2%}; the nearest "
        f"was {wanted + min((late for _, late in points), key=abs):.2%}. Lower the `target` or "
        "the `coupon_barrier`."
    )


def _resolve_on_paths(model: Model, note: Autocallable | Note, options: Options) -> Resolved:
    """Resolve the note for "local-vol-mc" if that can price it, and otherwise for "joint-mc"."""
    methods = (LocalVolMonteCarlo.name, JointMonteCarlo.name)
    if options.method not in ("auto", *methods):
        raise InputError(f"A note's statistics need paths. Use {' or '.join(methods)}, or auto.")
    basket, contract, *_ = resolved = resolve(model, note, options)
    if options.method == "auto":
        engine = LocalVolMonteCarlo()
        refusal = engine.refusal(basket, contract.payoff, contract.underlying)
        refusal = refusal or options.refusal(engine)
        return resolve(model, note, dataclasses.replace(options, method=methods[bool(refusal)]))
    return resolved
