"""Giving a basket the pricer that its options need at one date."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.basket.accuracy import SAFE, Plan, cumulant_errors, exact_plan, resolves_gamma
from elvjax.basket.legs import FEW_LEGS, SOME_LEGS
from elvjax.model.basket_model import BasketModel
from elvjax.programs.padding import room_for_expiries
from elvjax.programs.program import light_program, program
from elvjax.programs.tracing import array_library, held_fixed, is_traced

# A smile that is only fitted, or fitted to, needs no density, and a tenth of a vol point in its
# far wing does no harm.
_SAFE_FOR_FIT, FIT_BATCHES = np.array([5e-3, np.inf]), 2
# A local vol prices some twenty dates, at which the exact pricer takes seconds. On random baskets
# these bounds kept the cumulants within 0.2% of the vol, which is about the grid's own error.
_SAFE_FOR_LOCAL_VOL = np.array([1.5e-3, 2e-2])


def planned(basket: BasketModel, years: Float[ArrayLike, ""]) -> BasketModel:
    """The basket with the cumulants if they are safe, and else with enough of preintegration."""
    return _planned_within(basket, years, SAFE, keep_both=_may_change_pricer(basket))


def planned_for_local_vol(basket: BasketModel, years: Float[ArrayLike, ""]) -> BasketModel:
    """As `planned`, with the cumulants wherever they are good enough for a local vol."""
    return _planned_within(basket, years, _SAFE_FOR_LOCAL_VOL, keep_both=False)


def planned_for_fit(basket: BasketModel, years: Float[ArrayLike, ""]) -> BasketModel:
    """The basket with a pricer that is good enough for a fit, which prices it many times."""
    is_safe = _cumulants_within(basket, years, _SAFE_FOR_FIT)
    batches = array_library(is_safe).where(is_safe, 0, FIT_BATCHES).astype(np.int32)
    return _with_plan(basket, Plan.of(0)._replace(batches=batches), is_safe)


def _planned_within(
    basket: BasketModel, years: Float[ArrayLike, ""], safe: Float[np.ndarray, " 2"], keep_both: bool
) -> BasketModel:
    is_safe = _cumulants_within(basket, years, safe)
    if not (keep_both or is_traced(is_safe)) and is_safe:
        return _with_plan(basket, Plan.of(0), is_safe)
    basket = _with_plan(basket, held_fixed(_exact_pricer_plan, basket, years, is_safe), is_safe)
    return dataclasses.replace(basket, scheme="either") if keep_both else basket


def _may_change_pricer(basket: BasketModel) -> bool:
    """Whether to keep both pricers in one program, so that tomorrow compiles nothing.

    On the noisy smiles of listed chains, a few stocks need the exact pricer on some days only.
    """
    is_listed = basket.surface.years.shape[-1] > room_for_expiries(1)
    return is_listed and FEW_LEGS < basket.leg_count <= SOME_LEGS and not len(basket.index_weights)


def _cumulants_within(
    basket: BasketModel, years: Float[ArrayLike, ""], errors: Float[np.ndarray, " 2"]
) -> Any:
    """Whether the cumulants' `errors` in value and in density are no larger than these.

    For two or three names they are not tried, since the exact pricer is as quick.
    """
    if basket.leg_count <= FEW_LEGS:
        return np.bool_(basket.leg_count == 1)
    return (held_fixed(_cumulant_errors, basket, years) <= errors).all()


def _with_plan(basket: BasketModel, plan: Plan, by_cumulants: Any) -> BasketModel:
    """The basket with this plan, and with the scheme that `by_cumulants` says, if that is known."""
    if is_traced(by_cumulants):
        return dataclasses.replace(basket, plan=plan, scheme="either")
    scheme = "cumulants" if by_cumulants else "preintegration"
    return dataclasses.replace(basket, plan=plan, scheme=scheme)


@light_program
def _cumulant_errors(basket: BasketModel, years: Float[ArrayLike, ""]) -> Float[Array, " 2"]:
    years = jnp.maximum(years, 1e-10)
    return cumulant_errors(basket.legs(years), basket.kernels.at(years), basket.two_sided)


@program
def _exact_pricer_plan(
    basket: BasketModel, years: Float[ArrayLike, ""], is_safe: Bool[ArrayLike, ""]
) -> Plan:
    years, wanted = jnp.maximum(years, 1e-10), jnp.logical_not(is_safe)
    legs, copula = basket.legs(years), basket.kernels.at(years)
    plan = exact_plan(legs, copula, basket.two_sided, wanted)
    # An index that is held by name has no gamma in its members.
    if basket.leg_count <= SOME_LEGS or len(basket.index_weights):
        return plan
    is_rough = wanted & ~resolves_gamma(legs, copula)
    return plan._replace(errors=jnp.asarray(plan.errors).at[1].add(1.0 * is_rough))
