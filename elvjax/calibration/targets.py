"""From fitted smiles to the vols that each expiry's kernel is fitted to."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvjax.basket.legs import FEW_LEGS
from elvjax.basket.quadrature import Scheme
from elvjax.calibration.objective import CalendarBand, Problem, Target
from elvjax.calibration.strikes import (
    TargetStrikes,
    prior_pulls,
    raw_strikes,
    surface_strikes,
    wing_weights,
)
from elvjax.kernels.pattern import FactorPattern
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.market import Slice
from elvjax.model.basket_model import BasketModel
from elvjax.model.layout import OfMembers
from elvjax.model.model import Model
from elvjax.model.planning import FIT_BATCHES, planned_for_fit
from elvjax.numerics.black import implied_deviation, vol_misfit
from elvjax.programs.padding import pad_with_last, room_for_expiries
from elvjax.programs.program import light_program
from elvjax.programs.tracing import array_library, is_traced, on_host

# In vol: how far a quote can draw its target off the index's surface, however stale it is.
_LEEWAY = 2.5e-3
# An error beyond the calendar band counts this much against the most trusted quote.
_BAND_WEIGHT, _NO_BOUND = 1.0, 1e3
# The standard deviations below and above at which a kernel's error equals the least quote noise.
_BODY = (2.8, 2.4)


class IndexSmiles(NamedTuple):
    """Holds what all of one index's expiries share: its members' smiles, its own, and the pattern.

    `pattern` is the members' correlation pattern, if any.
    """

    members: MarginalSurface
    own: MarginalSurface
    pattern: FactorPattern | None


class IndexExpiries(NamedTuple):
    """Holds one index's data at each of the kernels' expiries, or at one of them.

    `neighbours` are the expiries before and after, or the expiry itself at either end. `amounts`
    are the members' shares of its forward. The exact pricer takes so many `batches`, or the quick
    one none. `vols` are the quotes at those `strikes` that are quoted, or None until
    `IndexPlan.inputs` fills them in.
    """

    years: Float[Any, "*expiry"]
    neighbours: Float[Any, "*expiry 2"]
    amounts: Float[Any, "*expiry leg"]
    factor_scales: Float[Any, "*expiry state factor"] | None
    batches: Int[Any, "*expiry"]
    pull: Float[Any, "*expiry"]
    strikes: TargetStrikes
    vols: Float[Any, "*expiry strike"] | None


IndexData = Sequence[tuple[IndexSmiles, IndexExpiries]]


class IndexPlan(NamedTuple):
    """The part of one index's targets that does not depend on the vols.

    `leg_rows` and `own_row` are the places of its members and of itself among the model's tickers.
    """

    leg_rows: Int[Any, " leg"]
    own_row: Int[Any, " 1"]
    pattern: FactorPattern | None
    expiries: IndexExpiries

    def inputs(
        self, surfaces: MarginalSurface, vols: Float[Any, "expiry strike"]
    ) -> tuple[IndexSmiles, IndexExpiries]:
        """Return this index's smiles, and its data by expiry with its quoted `vols` filled in.

        `surfaces` are those of all the model's tickers. Both may be traced.
        """
        members, own = surfaces.of_names(self.leg_rows), surfaces.of_names(self.own_row)
        return IndexSmiles(members, own, self.pattern), self.expiries._replace(vols=vols)

    def quoted(self, vols: Float[Any, " quote"]) -> Float[Any, "expiry strike"]:
        """Return the index's own vols by expiry and strike, from all quoted vols end to end."""
        return vols[self.expiries.strikes.places]


def index_expiries(slices: Sequence[Slice], indices: Sequence[str]) -> Float[np.ndarray, " expiry"]:
    """Return the distinct expiries, in years and rising, at which any of `indices` is quoted."""
    return np.unique([part.years for part in slices if part.ticker in indices])


def plan_indices(problem: Problem, model: Model, slices: Sequence[Slice]) -> list[IndexPlan]:
    """Return, for each of the model's indices, the inputs of its kernel fit that stay fixed.

    Those are its expiries, strikes, weights, members' shares and correlation pattern. The model's
    kernels need not be fitted yet, so the quick pricer is planned for all but a few names.
    """
    years = index_expiries(slices, model.indices)
    chosen = (surface_strikes if problem.smoothed else raw_strikes)(slices, model.indices, years)
    padded, pulls = np.pad(years, 1, mode="edge"), prior_pulls(slices, model, years)
    neighbours, plans = np.stack([padded[:-2], padded[2:]], axis=1), []
    for at, (index, strikes) in enumerate(zip(model.indices, chosen, strict=True)):
        basket = model.selection(OfMembers(index)).unplanned(0.0)
        batches = np.full(len(years), FIT_BATCHES * (basket.leg_count == FEW_LEGS), np.int32)
        amounts = index_amounts(model, index, years)
        scales = model.kernels.factor_scales
        scales = None if scales is None else pad_with_last(on_host(scales), len(years))
        expiries = IndexExpiries(years, neighbours, amounts, scales, batches, pulls, strikes, None)
        rows = model.leg_rows(OfMembers(index)), np.array([len(model.members) + at])
        plans.append(IndexPlan(*rows, basket.kernels.pattern, expiries))
    return plans


def with_pricer(problem: Problem, model: Model, index: str, own: IndexExpiries) -> IndexExpiries:
    """Return one index's data with the exact pricer wherever the model's kernels need it."""
    if problem.settings.objective != "quotes":
        return own
    basket = model.selection(OfMembers(index)).unplanned(0.0)
    batches = [planned_for_fit(basket, years).plan.batches for years in own.years]
    return own._replace(batches=array_library(batches).stack(batches))


def scheme_of(expiries: IndexExpiries) -> Scheme:
    """Return the scheme that serves one index at all these expiries."""
    if expiries.amounts.shape[-1] == FEW_LEGS:
        return "preintegration"
    return "either" if is_traced(expiries.batches) or np.any(expiries.batches) else "cumulants"


def index_amounts(
    model: Model, index: str, years: Float[np.ndarray, " expiry"]
) -> Float[Any, "expiry leg"]:
    """Return each leg's share of the index's forward at each time, in rows that sum to 1."""
    basket = model.selection(OfMembers(index)).unplanned(0.0).without_distribution()
    return on_host(_index_amounts(basket, pad_with_last(years, room_for_expiries(len(years)))))[
        : len(years)
    ]


@light_program
def _index_amounts(basket: BasketModel, years: Float[Any, " expiry"]) -> Float[Array, "expiry leg"]:
    amounts = jax.vmap(basket.amounts)(years)
    return amounts / amounts.sum(axis=1, keepdims=True)


def index_target(
    problem: Problem, scheme: Scheme, smiles: IndexSmiles, expiry: IndexExpiries
) -> Target:
    """Return the strikes, vols and weights to which a kernel is fitted, for one index and expiry.

    If `problem.smoothed`, the vols are the index's fitted surface, moved by at most 0.25 vol points
    toward sparse quotes. Otherwise they are its quotes, or its interpolated smile at an expiry that
    it lacks. The result is differentiable in the smiles and the quotes.
    """
    years, (levels, weights, _, quoted, follows) = expiry.years, expiry.strikes
    quotes, band = jnp.asarray(expiry.vols), None
    # The index's smile is read once, at its neighbours too, since each reading is compiled anew.
    times = jnp.append(expiry.neighbours, years)
    nearby = Marginal(jax.vmap(smiles.own.at)(times).log_slopes[:, 0])
    own = Marginal(nearby.log_slopes[-1])
    if problem.smoothed:
        k = jnp.where(quoted, levels, own.quantile(levels))
        and_forward = jnp.append(k, 0.0)
        values = jax.vmap(lambda smile: smile.time_values(and_forward))(nearby)
        widths = implied_deviation(and_forward, values[-1])
        vols, deviations = widths[:-1] / jnp.sqrt(years), k / widths[-1]
        vols += follows * _LEEWAY * jnp.tanh((quotes - vols) / _LEEWAY)
        weights = _tapered(wing_weights(expiry.strikes, quotes, years), deviations)
        if problem.banded:
            errors = vol_misfit(values[:, :-1], k[None], vols[None], years)
            band = _calendar_band(expiry, errors, deviations)
    else:
        k = jnp.where(quoted, levels, levels * jax.lax.stop_gradient(own.width()))
        vols = jnp.where(quoted, quotes, own.vols(k * ~quoted, years))
    return Target(
        members=smiles.members.at(years),
        own=own,
        amounts=expiry.amounts,
        pattern=smiles.pattern,
        factor_scales=expiry.factor_scales,
        years=years,
        log_moneyness=k,
        vols=vols,
        weights=weights,
        pull=expiry.pull,
        corrections=jnp.zeros_like(k),
        band=band,
        batches=expiry.batches,
        scheme=scheme,
    )


def all_targets(
    problem: Problem, schemes: tuple[Scheme, ...], inputs: IndexData
) -> tuple[Target, ...]:
    """Return a `Target` for each index, whose arrays have a leading axis of expiries."""
    return tuple(
        jax.vmap(functools.partial(index_target, problem, scheme, smiles))(expiries)
        for scheme, (smiles, expiries) in zip(schemes, inputs, strict=True)
    )


def _tapered(weights: Float[Array, " strike"], deviations: Float[Array, " strike"]) -> Array:
    """Return the strikes' `weights`, reduced in the wings to allow for the kernel's own error.

    That error is taken to grow as the fourth power of `deviations`, the strikes' distances in
    at-the-money standard deviations. An index's far puts can have tight spreads and a shape that no
    kernel has, and at full weight they would spoil the fit near the money.
    """
    error = (deviations / jnp.where(deviations < 0, *_BODY)) ** 4 / weights.max()
    return weights / jnp.sqrt(1 + (weights * error) ** 2)


def _calendar_band(
    expiry: IndexExpiries, errors: Float[Array, "3 strike"], deviations: Float[Array, " strike"]
) -> CalendarBand:
    """Return bounds on one expiry's vol errors that keep an index free of calendar arbitrage.

    `errors` are those that the prices of the index's surface would be, at the expiry before, at the
    one after and at this one. Each bound lies halfway, in log price, from this expiry to its
    neighbour, and is absent on a side with none. The bounds have weight where `deviations`, the
    strikes in at-the-money standard deviations, lie from about -3.4 to +2.9.
    """
    (before, after, own), times = errors, expiry.neighbours
    lowest = jnp.where(times[0] < expiry.years, (before + own) / 2, -_NO_BOUND)
    highest = jnp.where(times[1] > expiry.years, (after + own) / 2, _NO_BOUND)
    inside = jax.nn.sigmoid(10 * (deviations + 3.4)) * jax.nn.sigmoid(10 * (2.9 - deviations))
    weights = expiry.strikes.weights
    return CalendarBand(lowest, highest, _BAND_WEIGHT * weights.max() * (weights > 0) * inside)
