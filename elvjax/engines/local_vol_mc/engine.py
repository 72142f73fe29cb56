"""The engine `local-vol-mc`: Monte Carlo on a basket's local volatility."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.engines.engine import Contract, LocalVolEngine
from elvjax.engines.local_vol_mc.motion import BarrierHeights, local_motion, stochastic_motion
from elvjax.engines.local_vol_mc.sample import LocalVolPaths
from elvjax.engines.paths import girsanov
from elvjax.engines.paths.brownian import normals_needed
from elvjax.engines.paths.crossing import height
from elvjax.engines.paths.runner import can_hedge, fitted_hedge, path_values
from elvjax.engines.paths.step import StepTable
from elvjax.engines.paths.times import refinement, step_count, step_times
from elvjax.engines.pde.leverage import calibrate_leverage
from elvjax.engines.pde.limits import spread_refusal, spread_validity
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.localvol.table import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.numerics.sampling import Estimate, Sampler, replicate_means, summarise
from elvjax.products.payoff import Payoff
from elvjax.products.underlying import Underlying

# The usual steps follow the root of the paths, so that the bias falls with the noise, within these.
_PER_ROOT, _FEWEST_STEPS, _MOST_STEPS = 1.25, 64, 256


class PathSetup(eqx.Module):
    """`validity` multiplies the price, and is 1 or NaN. `least_steps` are for a resolution of 1."""

    validity: Float[ArrayLike, ""]
    least_steps: float = eqx.field(static=True)
    is_closely_watched: bool = eqx.field(static=True)


class LocalVolMonteCarlo(LocalVolEngine):
    """Simulates the basket's level as one diffusion, and runs a payoff forward along it."""

    name: ClassVar[str] = "local-vol-mc"
    default_paths: ClassVar[int | None] = 16_384
    # The control variate's slope is fitted on all the paths.
    is_plain_mean: ClassVar[bool] = False

    def refusal(self, basket: BasketModel, payoff: Payoff, underlying: Underlying) -> str | None:
        if payoff.right is not None:
            return "it does not decide when to exercise"
        return super().refusal(basket, payoff, underlying) or spread_refusal(basket, payoff)

    def prepare(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        payoff: Payoff,
        underlying: Underlying,
    ) -> PathSetup:
        widths = model.selection(shares).at_expiry(payoff.years).main_widths()
        least = _FEWEST_STEPS / 2 * refinement(widths)
        validity = spread_validity(basket, payoff)
        return PathSetup(validity, least, bool(girsanov.is_closely_watched(payoff)))

    def dimensions(
        self,
        basket: BasketModel,
        payoff: Payoff,
        paths: int,
        resolution: float,
        stochastic_vol: StochasticLocalVol | None,
        setup: Any,
    ) -> int:
        """Return the normals that a path needs: for one motion, or with stochastic vol for two."""
        usual = max(
            min(_PER_ROOT * math.sqrt(paths), _MOST_STEPS), _FEWEST_STEPS, setup.least_steps
        )
        stops = jnp.size(payoff.dates) + len(basket.forwards.ex_dates)
        steps = step_count(usual * resolution, stops)
        return normals_needed(steps, 1 if stochastic_vol is None else 2)

    def value_on(self, local_vol: LocalVol, contract: Contract) -> Estimate:
        value, error = path_average(local_vol, contract)
        return Estimate(value * contract.setup.validity, error)


class _StateMap(NamedTuple):
    """Converts the simulated variable y to the basket's level, at each time.

    The level is forward + unit (exp(y) - 1), or forward + unit y for a basket that can cross zero.
    Barriers are watched in origin + stretch y, which is the log level in the first case and the
    level in the second. `stretch` is negative for a basket that is only short.
    """

    forwards: Float[Array, " time"]
    units: Float[Array, "time 1"]
    origins: Float[Array, "time 1"]
    stretch: Float[Array, "time 1"]

    @staticmethod
    def of(local_vol: LocalVol, times: Float[Array, " time"], before: bool) -> "_StateMap":
        """Return the map from simulated state to basket level at each of `times`.

        On an ex-date it holds just after the cash dividend, or just before it if `before`.
        """
        forwards = jax.vmap(lambda years: local_vol.forward(years, before))(times)
        units = jax.vmap(lambda years: local_vol.unit(years, before))(times)[:, None]
        if local_vol.absolute:
            return _StateMap(forwards, units, forwards[:, None], units)
        return _StateMap(
            forwards, units, jnp.sign(units) * jnp.log(jnp.abs(units)), jnp.sign(units)
        )


def path_average(local_vol: LocalVol, contract: Contract) -> Estimate:
    """Return a payoff's present value and standard error, by Monte Carlo on a local vol.

    The contract's sampler sets the number of paths and steps. The control variate is the level at
    expiry, without any quanto drift, or for an Asian a call on a proxy of the average.
    """
    payoff, sampler, hedge = contract.payoff, contract.sampler, None
    assert sampler is not None
    simulate = _path_generator(local_vol, contract)
    if can_hedge(payoff):
        pilot = simulate(sampler.pilot(), *jnp.zeros(2, int))[0]
        hedge = fitted_hedge(*jax.lax.stop_gradient((payoff, pilot)))

    def moments(replicate: Array, block: Array) -> tuple[Array, Array, Array]:
        paths, weights = simulate(sampler, replicate, block)
        paid, average = path_values(payoff, paths, hedge, weights), payoff.average(paths)
        control = jax.lax.stop_gradient(paths.gains[-1])
        if average is not None:
            control = paths.average_call_control(*average)
        return paid, weights, jnp.stack([control, control * paid, control**2], axis=1)

    paid, weights, controls = replicate_means(moments, sampler)
    slope = _regression_slope(*jax.lax.stop_gradient((paid.mean(), controls)))
    return summarise(girsanov.centred(paid, weights) - slope * controls[:, 0])


def _path_generator(
    local_vol: LocalVol, contract: Contract
) -> Callable[[Sampler, Array, Array], tuple[LocalVolPaths, Array]]:
    """Return a function from a sampler, a replicate and a block to paths and Girsanov's weights."""
    payoff, stochastic_vol = contract.payoff, contract.stochastic_vol
    assert contract.sampler is not None
    dates, leverage, factors = jnp.asarray(payoff.dates), None, 1
    if stochastic_vol is not None:
        leverage, factors = calibrate_leverage(local_vol, stochastic_vol, dates[-1]), 2
    steps = (contract.sampler.dimensions - normals_needed(0, factors)) // factors
    stops = jnp.concatenate([dates, local_vol.ex_dates_among(dates)])
    order = jnp.argsort(jax.lax.stop_gradient(stops))
    times, places = step_times(stops[order], steps)
    date_steps = places[jnp.argsort(order)[: len(dates)]]
    tables = StepTable.by_step(local_vol, leverage, times)
    after = before = _StateMap.of(local_vol, times, before=False)
    drops = None
    if jnp.size(local_vol.ex_dates):
        before, drops = _StateMap.of(local_vol, times, before=True), local_vol.is_ex_date(times[1:])
    forwards, units, origins, stretch = after
    discounts = local_vol.discount(times)
    typical = jax.vmap(StepTable.at, (0, None))(tables, jnp.zeros((1, 1))).size.ravel()

    shifts = None
    if local_vol.is_quanto:
        middles = (times[:-1] + times[1:]) / 2
        shifts = -jax.vmap(local_vol.fx_covariance)(middles) * jnp.sqrt(jnp.diff(times))

    barriers = None
    if payoff.barrier is not None and contract.setup.is_closely_watched:
        levels = height(
            jnp.asarray(payoff.barrier.levels), jnp.sign(forwards[0]), local_vol.absolute
        )
        levels, per_look = (
            jnp.tile(levels, (steps, 1)),
            girsanov.steps_per_look(payoff.barrier, times),
        )
        barriers = BarrierHeights(origins[:-1, 0], stretch[:-1, 0], levels, per_look)

    def simulate(sampler: Sampler, replicate: Array, block: Array) -> tuple[LocalVolPaths, Array]:
        normals = sampler.block(replicate, block)
        if stochastic_vol is None:
            motion = local_motion(tables, barriers, times, normals, shifts)
        else:
            motion = stochastic_motion(tables, barriers, times, normals, shifts, stochastic_vol)
        states, moves = jax.tree.map(lambda leaf: leaf[:, 0], (motion.states, motion.moves))
        states, weights = jnp.pad(states, ((1, 0), (0, 0))), jnp.exp(motion.log_weights.sum(0))
        growth = gains = states if local_vol.absolute else jnp.expm1(states)
        if motion.undrifted is not None:
            gains = jnp.pad(motion.undrifted[:, 0], ((1, 0), (0, 0)))
            gains = gains if local_vol.absolute else jnp.expm1(gains)
        paths = LocalVolPaths(
            times=times,
            date_steps=date_steps,
            forwards=forwards,
            gains=gains,
            count=sampler.paths,
            discounts=discounts,
            levels=forwards[:, None] + units * growth,
            starts=(origins + stretch * states)[:-1],
            ends=(before.origins + before.stretch * states)[1:],
            drops=drops,
            drifts=moves.drift,
            variances=(stretch[1:] * moves.size) ** 2,
            vol_slopes=2 * moves.skew / (stretch[1:] * moves.size**2),
            shocks=motion.shocks,
            typical=typical * stretch[1:, 0],
            key=jax.random.fold_in(sampler.key(replicate, block), 1),
            absolute=local_vol.absolute,
        )
        return paths, weights

    return simulate


def _regression_slope(paid: Float[Array, ""], controls: Float[Array, "replicate 3"]) -> Array:
    """Return the control variate's coefficient, Cov(payment, control) / Var(control).

    `paid` is the mean payment. `controls` holds each replicate's means of the control, of the
    control times the payment, and of the control squared. A nearly constant control gives 0.
    """
    mean, product, square = controls.mean(axis=0)
    variance = square - mean**2
    # A control that no path moves says nothing.
    moves = variance > 1e-6 * square
    return jnp.where(moves, (product - mean * paid) / jnp.where(moves, variance, 1.0), 0.0)
