"""The engine `pde`: finite differences on a basket's local volatility."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.engines.engine import Contract, LocalVolEngine
from elvjax.engines.pde import limits
from elvjax.engines.pde.backward import grid_size, solve
from elvjax.engines.pde.lookback import lookback_value
from elvjax.errors import InputError
from elvjax.localvol.table import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.numerics.sampling import Estimate
from elvjax.products import terms
from elvjax.products.lookback import LookbackPayoff
from elvjax.products.payoff import Payoff
from elvjax.products.underlying import Underlying
from elvjax.programs.tracing import known_value

# The default grid suits a forward that lies up to this many deviations from the spot.
_USUAL_CARRY = 2.0
_REFINEMENTS = (1, 2, 4, 8, 16)
_MOST_CARRY = _USUAL_CARRY * _REFINEMENTS[-1]
_LARGEST_GRID = 2e9


class Refinement(eqx.Module):
    """How much finer a contract's grid is made than its `resolution` asks.

    If the carry is traced, `factor` applies only where `is_needed`, which is otherwise None.
    `validity` multiplies the price, and is 1 or NaN.
    """

    factor: int = eqx.field(static=True)
    is_needed: Bool[Array, ""] | None
    validity: Float[ArrayLike, ""]


class FiniteDifferences(LocalVolEngine):
    """Runs a payoff backward from its expiry, on a grid in the basket's level."""

    name: ClassVar[str] = "pde"

    def refusal(self, basket: BasketModel, payoff: Payoff, underlying: Underlying) -> str | None:
        if payoff.defines("on_paths") and not isinstance(payoff, LookbackPayoff):
            return "its grid has no axis for the path so far"
        return super().refusal(basket, payoff, underlying) or limits.spread_refusal(basket, payoff)

    def prepare(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        payoff: Payoff,
        underlying: Underlying,
    ) -> "Refinement":
        """Return the factor, from 1 to 16, by which to refine the grid.

        It exceeds 1 only for a continuous barrier or a lookback, when the forward lies
        over two standard deviations from the spot: a coarse grid would smear the payoff as it
        drifts across the nodes. If that distance is traced, the program chooses 1 or 16 as it runs.
        Beyond 32 deviations this raises InputError, or if traced the price is NaN.
        """
        carry = _carry(basket, payoff)
        known, validity = known_value(carry), limits.spread_validity(basket, payoff)
        if known is not None and known > _MOST_CARRY:
            raise InputError(
                f"The forward lies {known:.3g} standard deviations from the spot, and the method "
                f"pde can follow a watched level for {_MOST_CARRY:g} at most. Use local-vol-mc, "
                "or check that vols and rates are decimals."
            )
        if known is not None:
            factor = next(f for f in _REFINEMENTS if known <= _USUAL_CARRY * f)
            return Refinement(factor, None, validity)
        validity = jnp.where(jnp.greater(carry, _MOST_CARRY), jnp.nan, validity)
        is_needed = _any_in_batch(jnp.greater(carry, _USUAL_CARRY))
        return Refinement(_REFINEMENTS[-1], is_needed, validity)

    def completed(
        self, model: Model, shares: Shares, basket: BasketModel, contract: Contract
    ) -> Contract:
        """Return the contract as it is, or raise InputError if its grid would be too large."""
        size = grid_size(contract.payoff, contract.resolution * contract.setup.factor)
        if size > _LARGEST_GRID:
            raise InputError(
                f"This trade is too large: its grid has {size:.2g} values, and may have "
                f"{_LARGEST_GRID:.2g}. Give fewer dates or a lower `resolution`."
            )
        return contract

    def value_on(self, local_vol: LocalVol, contract: Contract) -> Estimate:
        payoff, setup = contract.payoff, contract.setup

        def value(refinement: int) -> Array:
            def solved(payoff: Payoff) -> Array:
                settings = contract.stochastic_vol, contract.resolution, refinement
                return solve(local_vol, payoff, *settings)

            if isinstance(payoff, LookbackPayoff):
                return lookback_value(local_vol, payoff, solved)
            return solved(payoff)

        if setup.is_needed is None:
            return Estimate(value(setup.factor) * setup.validity, 0.0)
        # Without the checkpoint a gradient would fill the unused grid's residuals too.
        fine = jax.checkpoint(lambda: value(setup.factor))  # pyright: ignore
        return Estimate(jax.lax.cond(setup.is_needed, fine, lambda: value(1)) * setup.validity, 0.0)


def _carry(basket: BasketModel, payoff: Payoff) -> Float[ArrayLike, ""]:
    """Return the standard deviations by which the carry moves the payoff across the grid.

    That is 0 unless a barrier pins the nodes, since otherwise they move with the forward.
    """
    is_pinned = payoff.barrier is not None and payoff.barrier.watched is None
    if not (is_pinned or isinstance(payoff, LookbackPayoff)):
        return 0.0
    return limits.carry_in_deviations(basket, terms.array(payoff.years))


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return `flag`, or under `vmap` whether any is set: a batched `cond` runs both branches."""
    return flag


@_any_in_batch.def_vmap
def _any_on_axis(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_in_batch(flags.any()), False
