"""The engine `local-vol-mc`: Monte Carlo on a basket's local volatility."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.engines.engine import Contract, SurfaceEngine
from elvjax.engines.paths.bridge import bridge_increments, step_count, step_times
from elvjax.engines.paths.motion import GirsanovDrift, local_motion, stochastic_motion
from elvjax.engines.paths.runner import path_values
from elvjax.engines.paths.sample import LocalVolPaths
from elvjax.engines.paths.step import StepTable
from elvjax.engines.pde.leverage import calibrate_leverage
from elvjax.engines.pde.limits import spread_refusal, spread_validity
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.localvol.surface import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.numerics.sampling import Estimate, Sampler, replicate_means, summarise
from elvjax.products.payoff import Payoff
from elvjax.products.underlying import Underlying

# Beside a barrier, a bump to a path fades over this share of the time to expiry.
_FADING_SHARE = 0.1


class LocalVolMonteCarlo(SurfaceEngine):
    """Simulates the basket's level as one diffusion, and runs a payoff forward along it."""

    name: ClassVar[str] = "local-vol-mc"
    default_paths: ClassVar[int | None] = 16_384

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
    ) -> Float[ArrayLike, ""]:
        """Return the factor for the price: 1, or NaN if a traced spread is too wide."""
        return spread_validity(basket, payoff)

    def dimensions(
        self,
        basket: BasketModel,
        payoff: Payoff,
        paths: int,
        resolution: float,
        stochastic_vol: StochasticLocalVol | None,
        setup: Any,
    ) -> int:
        """Return the normals that a path needs: one a time step, or two with stochastic vol."""
        factors = 1 if stochastic_vol is None else 2
        return factors * step_count(
            jnp.size(payoff.dates) + len(basket.forwards.ex_dates), paths, resolution
        )

    def value_on(self, surface: LocalVol, contract: Contract) -> Estimate:
        assert contract.sampler is not None
        value, error = path_average(
            surface, contract.payoff, contract.sampler, contract.stochastic_vol
        )
        return Estimate(value * contract.setup, error)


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
    def of(surface: LocalVol, times: Float[Array, " time"], before: bool) -> "_StateMap":
        """Return the map from simulated state to basket level at each of `times`.

        On an ex-date it holds just after the cash dividend, or just before it if `before`.
        """
        forwards = jax.vmap(lambda years: surface.forward(years, before))(times)
        units = jax.vmap(lambda years: surface.unit(years, before))(times)[:, None]
        if surface.absolute:
            return _StateMap(forwards, units, forwards[:, None], units)
        return _StateMap(
            forwards, units, jnp.sign(units) * jnp.log(jnp.abs(units)), jnp.sign(units)
        )


def path_average(
    surface: LocalVol, payoff: Payoff, sampler: Sampler, stochastic_vol: StochasticLocalVol | None
) -> Estimate:
    """Return a payoff's present value and standard error, by Monte Carlo on a local vol.

    `sampler` sets the number of paths and steps, and `stochastic_vol` adds a variance factor. The
    control variate is the level at expiry, or for an Asian a call on a proxy of the average. With a
    barrier, a `GirsanovDrift` lowers the noise of the Greeks and leaves the price alone.
    """
    dates = jnp.asarray(payoff.dates)
    leverage, steps = None, sampler.dimensions
    if stochastic_vol is not None:
        leverage, steps = calibrate_leverage(surface, stochastic_vol, dates[-1]), steps // 2
    stops = jnp.concatenate([dates, surface.ex_dates_among(dates)])
    order = jnp.argsort(jax.lax.stop_gradient(stops))
    times, places = step_times(stops[order], steps)
    marks = places[jnp.argsort(order)[: len(dates)]]
    tables = jax.vmap(StepTable.of, (None, None, 0, 0))(surface, leverage, times[:-1], times[1:])
    after = before = _StateMap.of(surface, times, before=False)
    drops = None
    if jnp.size(surface.ex_dates):
        before, drops = _StateMap.of(surface, times, before=True), surface.is_ex_date(times[1:])
    forwards, units, origins, stretch = after
    discounts = surface.discount(times)
    typical = jax.vmap(StepTable.at, (0, None))(tables, jnp.zeros(1)).size[:, 0]

    lengths = jnp.diff(times)
    pulls = -jnp.expm1(-lengths / (_FADING_SHARE * times[-1]))
    girsanov = None
    if payoff.barrier is not None:
        girsanov = GirsanovDrift(pulls, origins[:-1, 0], stretch[:-1, 0])

    def simulate(replicate: Array, block: Array) -> tuple[LocalVolPaths, Array]:
        normals = sampler.normals(replicate, block).T
        if stochastic_vol is None:
            shocks = bridge_increments(normals, times)
            motion = local_motion(tables, girsanov, shocks)
        else:
            shocks, others = (
                bridge_increments(normals[::2], times),
                bridge_increments(normals[1::2], times),
            )
            motion = stochastic_motion(tables, girsanov, shocks, others, lengths, stochastic_vol)
        states, moves = jnp.pad(motion.states, ((1, 0), (0, 0))), motion.moves
        weights = jnp.ones(1) if motion.log_weights is None else jnp.exp(motion.log_weights.sum(0))
        growth = states if surface.absolute else jnp.expm1(states)
        paths = LocalVolPaths(
            times=times,
            marks=marks,
            forwards=forwards,
            discounts=discounts,
            levels=forwards[:, None] + units * growth,
            starts=(origins + stretch * states)[:-1],
            ends=(before.origins + before.stretch * states)[1:],
            drops=drops,
            drifts=moves.drift,
            variances=(stretch[1:] * moves.size) ** 2,
            vol_slopes=2 * moves.skew / (stretch[1:] * moves.size**2),
            shocks=shocks,
            typical=typical * stretch[1:, 0],
            key=jax.random.fold_in(sampler.key(replicate, block), 1),
            absolute=surface.absolute,
        )
        return paths, weights

    def moments(replicate: Array, block: Array) -> tuple[Array, Array, Array]:
        paths, weights = simulate(replicate, block)
        paid, average = path_values(payoff, paths), payoff.average(paths)
        control = paths.levels[-1] - forwards[-1]
        if average is not None:
            control = paths.average_call_control(*average)
        fixed, hedge = jax.lax.stop_gradient(paid), jax.lax.stop_gradient(control)
        return paid * weights, weights, jnp.stack([hedge, hedge * fixed, hedge**2], axis=1)

    paid, weights, controls = replicate_means(moments, sampler)
    mean = jax.lax.stop_gradient(paid.mean())
    return summarise(
        paid - mean * (weights - 1) - _regression_slope(mean, controls) * controls[:, 0]
    )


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
