"""A basket's implied vols at one expiry."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.basket.accuracy import VOUCHED, Plan
from elvjax.engines.cautions import tell_of_model_limits
from elvjax.engines.engine import ROUGHEST
from elvjax.engines.limits import within_range
from elvjax.engines.smile import LEAST_SAMPLED_VALUE, black_vols, implied_correlations
from elvjax.errors import InputError, listing, warn
from elvjax.market.expiry import Expiry
from elvjax.model.model import Model, Shares, require_model
from elvjax.numerics.sampling import Sampler
from elvjax.printing import Column, Tabular
from elvjax.products import terms
from elvjax.programs.padding import padded_size
from elvjax.programs.tracing import concrete_check, held_fixed, is_traced

Numbers = Float[ArrayLike, " strike"] | Any

_PATHS = 2**19
# A strike this many times the forward was most likely meant as a percentage.
_IN_PERCENT = 20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Smile(Tabular):
    """Black vols, as decimals, by strike.

    `correlations`, if asked for, are those implied at each strike: with the members' vols v_i at
    the same forward moneyness and their shares of the forward w_i, the c at which the basket's
    variance is (1 - c) sum (w_i v_i)^2 + c (sum w_i v_i)^2.
    """

    years: Float[ArrayLike, ""]
    spot: Float[ArrayLike, ""]
    forward: Float[ArrayLike, ""]
    strikes: Float[Array | np.ndarray, " strike"]
    vols: Float[Array | np.ndarray, " strike"]
    correlations: Float[Array | np.ndarray, " strike"] | None = None

    @property
    def moneyness(self) -> Float[Array | np.ndarray, " strike"]:
        return self.strikes / np.asarray(self.spot)[..., None]

    def caption(self) -> str:
        if np.ndim(self.spot):
            return ""
        return f"{self.years:.4g} years, spot {self.spot:.8g}, forward {self.forward:.8g}"

    def columns(self) -> list[Column]:
        columns = [
            Column("moneyness", np.ravel(self.moneyness), ".1%"),
            Column("strike", np.ravel(self.strikes), ".8g"),
            Column("vol", np.ravel(self.vols), ".2%"),
        ]
        if self.correlations is not None:
            columns.append(Column("correlation", np.ravel(self.correlations), ".3f"))
        return columns


def smile(
    model: Model,
    basket: Shares,
    expiry: Expiry | Float[ArrayLike, ""],
    *,
    moneyness: Numbers = None,
    strikes: Numbers = None,
    correlations: bool = False,
) -> Smile:
    """The basket's vols at `strikes`, or at `moneyness`: strike over spot.

    `correlations=True` adds the implied correlation by strike, if the basket has several names.
    A strike so far out that its option has no value gets the last vol on the way to it, with a
    warning; under `jit`, where nothing can warn, it gets NaN.
    """
    if (moneyness is None) == (strikes is None):
        raise InputError("Give either moneyness or strikes, such as moneyness=[0.9, 1.0, 1.1].")
    require_model(model)
    relative = strikes is None
    levels = _levels("moneyness", moneyness) if relative else _levels("strikes", strikes)
    shares = basket if isinstance(basket, dict) else terms.by_ticker(basket)
    years = terms.years_to(expiry, counter := model.dates.counter())
    if terms.is_at_most(years, 0):
        raise InputError("Options that expire today have no implied vol. Give a later expiry.")
    in_range, view = within_range(model, shares, years), model.basket(shares, years)
    in_range *= model.dates.validity(counter)
    tell_of_model_limits(model, shares, years)
    count = len(levels)
    padded = levels[np.minimum(np.arange(padded_size(count, 12)), count - 1)]
    evaluate = functools.partial(black_vols, view, terms.array(years), None, None)
    rows = evaluate(padded, relative)
    if view.scheme != "cumulants":
        error = held_fixed(Plan.errors_at, view.plan, rows[2])[0]
        if is_traced(error):
            in_range *= jnp.where(error > ROUGHEST, np.nan, 1.0)
        elif error > VOUCHED[0]:
            tilts = model.selection(shares).at_expiry(years).tilts()
            sampler = Sampler.of(view.dimensions + (tilts is not None), _PATHS)
            evaluate = functools.partial(black_vols, view, terms.array(years), sampler, tilts)
            rows = evaluate(padded, relative)
    rows = terms.array(rows).copy()
    spot, forward, levels, vols = rows[0, 0], rows[1, 0], rows[2, :count], rows[3, :count]
    vols = vols * in_range
    if not is_traced(vols) and not np.all(vols > 0):
        _check_black(float(spot), float(forward), relative)
        vols = _held_flat(evaluate, float(forward), levels, vols, rows[4, :count])
    result = Smile(years, spot, forward, levels, vols)
    if correlations and view.leg_count > 1:
        implied = implied_correlations(view, terms.array(years), levels, vols)
        return dataclasses.replace(result, correlations=implied)
    return result


def _levels(key: str, given: Any) -> Any:
    """Strikes or moneyness as a flat array, from numbers or from text such as "90%,110%"."""
    try:
        levels = terms.array(given).ravel()
    except (TypeError, ValueError):
        levels = np.array(
            terms.several(key, given, terms.number if key != "strikes" else terms.amount)
        )
    _check_positive(key, given, levels)
    return levels


@concrete_check
def _check_positive(key: str, given: Any, levels: np.ndarray) -> None:
    if not (levels.size and np.all((levels > 0) & (levels < np.inf))):
        raise InputError(f"`{key}` is {given}. A Black vol needs positive numbers: give some.")


def _check_black(spot: float, forward: float, relative: bool) -> None:
    if forward <= 0 or (relative and spot <= 0):
        raise InputError(
            f"The basket's spot is {spot:.6g} and its forward {forward:.6g}. Black vols need them "
            "positive: price options on this basket with `price` instead."
        )


def _held_flat(
    evaluate: Any, forward: float, strikes: np.ndarray, vols: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The vols, with each missing one taken from the furthest strike on its side that has one."""
    missing = ~(vols > 0)
    if np.any(dear := missing & (values > LEAST_SAMPLED_VALUE)):
        levels = listing(f"{strike:.6g}" for strike in strikes[dear])
        raise InputError(
            f"No Black vol gives the value of this basket's options at {levels}, "
            "because it can fall below zero. Price them with `price` instead."
        )
    vols = vols.copy()
    for wing in (missing & (strikes < forward), missing & (strikes >= forward)):
        if not wing.any():
            continue
        near, far = forward, strikes[wing][np.abs(strikes[wing] - forward).argmin()]
        for _ in range(3):
            ladder = np.geomspace(near, far, 12)
            found = np.asarray(evaluate(ladder, False))[3]
            last = max(int(np.argmin(np.append(found[:-1] > 0, False))) - 1, 0)
            near, far, vols[wing] = ladder[last], ladder[last + 1], found[last]
    if not np.all(vols > 0):
        raise InputError("This basket does not move by the expiry, so it has no implied vol.")
    in_percent = strikes[missing].min() > _IN_PERCENT * forward
    warn(
        f"Options at the strikes {listing(f'{strike:.6g}' for strike in strikes[missing])} are too "
        "far from the money to have a value; their vols are those of the last strikes that do."
        + (" Moneyness is written as 0.9 or 90%, not 90." if in_percent else "")
    )
    return vols
