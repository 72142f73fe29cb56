"""The compiled programs that value a trade under a batch of shocks, on every device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.engines.engine import Contract, LocalVolEngine
from elvjax.engines.valuation import present_value, with_due, with_notional
from elvjax.localvol.dupire import local_vol_chain
from elvjax.localvol.table import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.programs.devices import map_over_devices
from elvjax.programs.program import program
from elvjax.risk.shocks import Shock, shocked

_PER_DEVICE, _LEGS_PER_DEVICE = 16, 2048

Wanted = Bool[ArrayLike, " row"]
# A value, its standard error, and the chance of meeting a repair of the local vol.
Outcomes = Float[Array, "row 3"]


def size(legs: int) -> int:
    """The number of shocks in a batch, over all devices, for a basket of so many `legs`.

    It does not depend on the number of scenarios, so one compiled program serves any number.
    """
    return min(max(_LEGS_PER_DEVICE // legs, 1), _PER_DEVICE) * jax.device_count()


@program
def values(basket: BasketModel, shocks: Shock, contract: Contract, wanted: Wanted) -> Outcomes:
    """The contract's outcome under each shock, by an engine that needs no local vol."""

    def value(shock: Shock) -> Array:
        return jnp.stack([*present_value(shocked(basket, shock), contract), 0.0])

    return _map_wanted(value, shocks, wanted)


@program
def local_vols(basket: BasketModel, shocks: Shock, years: Array, wanted: Wanted) -> LocalVol:
    """The basket's local vol under each shock, which all of its trades then share."""

    def build(shock: Shock) -> LocalVol:
        moved = shocked(basket, shock)
        return local_vol_chain(moved, years).results[-1].with_forwards(moved.shares, moved.forwards)

    return _map_wanted(build, shocks, wanted)


@program
def values_on(local_vols: LocalVol, contract: Contract, wanted: Wanted) -> Outcomes:
    """The contract's outcome on each of the shocked local vols."""
    engine = contract.engine()
    assert isinstance(engine, LocalVolEngine)

    def value(local_vol: LocalVol) -> Array:
        shares, prices = local_vol.forwards.shares, local_vol.forwards.prices
        unit = engine.value_on(local_vol.with_forwards(shares, contract.funded(prices)), contract)
        result = with_notional(with_due(unit, contract, prices.curve), contract)
        return jnp.stack([*result, local_vol.repaired_before(contract.payoff.years)])

    return _map_wanted(value, local_vols, wanted)


def _map_wanted(function: Callable[[Any], Any], items: Any, wanted: Any) -> Any:
    """Apply `function` to each item whose flag is set, and return zeros for the others."""
    # Under `jit` the shapes and the values take one trace between them.
    function = jax.jit(function)

    def if_wanted(pair: tuple[Any, Array]) -> Any:
        item, is_wanted = pair
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, item))
        return jax.lax.cond(is_wanted, function, lambda _: zeros, item)

    return map_over_devices(if_wanted, (items, wanted))
