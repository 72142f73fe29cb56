"""What a structurer asks of a note: when it is called, whether it loses, and its fair coupon."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.api.price import price
from elvjax.engines.contract import Options, resolve
from elvjax.engines.engine import Contract
from elvjax.engines.joint.engine import JointModel, JointMonteCarlo, path_mean
from elvjax.engines.joint.paths import JointPaths
from elvjax.engines.local_vol_mc.engine import LocalVolMonteCarlo
from elvjax.engines.paths.runner import Choices, run_forward
from elvjax.engines.price import basket_name, checked_surface
from elvjax.engines.rules import SampledObservation
from elvjax.errors import InputError
from elvjax.localvol.table import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model
from elvjax.numerics.sampling import Estimate
from elvjax.printing import Column, Tabular
from elvjax.products import terms
from elvjax.products.autocallable import Autocallable
from elvjax.products.note import Note
from elvjax.products.paths import SamplePaths
from elvjax.products.payoff import Payoff
from elvjax.programs.program import program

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
            f"{self.loss_probability:.1%}, expected loss {self.expected_loss:.2%} ({self.method})"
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
    basket, contract = _resolve_on_paths(model, note, Options(**options))
    if contract.stage != "live":
        raise InputError("This note expires today, so its price tells all. Give a later `expiry`.")
    if contract.engine is LocalVolMonteCarlo:
        surface = checked_surface(basket, note.basket, contract.payoff.years)
        found = _on_local_vol(surface, contract)
    else:
        fitted = JointMonteCarlo().fit(basket, contract)
        JointMonteCarlo().warn(fitted, basket_name(note.basket))
        found = _on_joint_paths(basket, contract, fitted)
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
    wanted, given = float(terms.multiple("target", target)), np.asarray(note.coupon, float)
    shape = given / given.max() if given.any() else np.ones_like(given)

    def coupon(size: float) -> Any:
        return tuple((size * shape).tolist()) if shape.ndim else float(size)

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


def _resolve_on_paths(
    model: Model, note: Autocallable | Note, options: Options
) -> tuple[BasketModel, Contract]:
    """Resolve the note for "local-vol-mc" if that can price it, and otherwise for "joint-mc"."""
    methods = (LocalVolMonteCarlo.name, JointMonteCarlo.name)
    if options.method not in ("auto", *methods):
        raise InputError(f"A note's statistics need paths. Use {' or '.join(methods)}, or auto.")
    basket, contract = resolve(model, note, options)
    if options.method == "auto":
        engine = LocalVolMonteCarlo()
        refusal = engine.refusal(basket, contract.payoff, contract.underlying)
        refusal = refusal or options.refusal(engine)
        return resolve(model, note, dataclasses.replace(options, method=methods[bool(refusal)]))
    return basket, contract


def _outcomes(
    payoff: Payoff, paths: SamplePaths, choices: Choices | None
) -> Float[Array, "path outcome"]:
    """How the note ends on each path, as one row of numbers whose means are its statistics.

    The row holds the probability of a call on each date, then the life in years, the probability of
    a loss, and the loss. `choices` are the issuer's calls, if it has any.
    """
    count, dates = paths.levels.shape[1], jnp.asarray(payoff.dates)
    states = run_forward(payoff, paths, choices).states
    # Missed coupons are an amount, where the other states are probabilities.
    notes = [name for name in states if name != "owed"]
    alive = jnp.hstack([states[name].reshape(len(dates), -1, count) for name in notes]).sum(axis=1)
    called = -jnp.diff(alive, axis=0, prepend=1.0)
    life = dates @ called + dates[-1] * alive[-1]

    expiry = SampledObservation(jnp.array(len(dates) - 1), paths.levels[-1], jnp.ones(1))
    lost = shortfall = jnp.zeros(count)
    for name in notes:
        alone = {other: weights[-1] * (other == name) for other, weights in states.items()}
        weight = alone[name].reshape(-1, count).sum(axis=0)
        missing = weight - payoff.at_expiry(expiry, alone)
        lost += weight * (missing > 1e-9 * weight)
        shortfall += jnp.maximum(missing, 0.0)
    return jnp.vstack([called, life, lost, shortfall]).T


@program
def _on_joint_paths(basket: BasketModel, contract: Contract, fitted: JointModel) -> Estimate:
    """The means of `_outcomes` over the members' joint paths."""

    def outcomes(payoff: Payoff, paths: JointPaths) -> Array:
        choices = None if fitted.policy is None else fitted.policy.apply(payoff, paths)[1]
        return _outcomes(payoff, paths, choices)

    return path_mean(outcomes, basket, contract, fitted.dynamics)


class NoteOutcome(Payoff):
    """A payoff that pays entry `index` of the note's `_outcomes`, so that an engine averages it."""

    note: Payoff
    index: Any

    def on_paths(self, paths: SamplePaths) -> Float[Array, " path"]:
        return _outcomes(self.note, paths, None)[:, self.index]


@program
def _on_local_vol(surface: LocalVol, contract: Contract) -> Estimate:
    """The means of `_outcomes` over paths of the basket's local vol."""
    note = contract.payoff

    def mean(index: Array) -> Estimate:
        outcome = NoteOutcome(note.dates, note, index, barrier=note.barrier)
        return LocalVolMonteCarlo().value_on(surface, dataclasses.replace(contract, payoff=outcome))

    return jax.vmap(mean)(jnp.arange(np.size(note.dates) + 3))
