"""One step of a path, of weak order two, from a table that all paths share."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.engines.paths import tables
from elvjax.engines.pde.leverage import Leverage
from elvjax.localvol.lamperti import LampertiMap
from elvjax.localvol.table import LocalVol

# With more steps than this, their tables are built a few at a time to save memory.
_MOST_AT_ONCE = 300


class Move(NamedTuple):
    """The coefficients of one step: the state gains drift + size Z + skew (Z^2 - 1), for normal Z.

    Under stochastic volatility the variance of Z is the factor plus `steady`, and a quanto's
    drift needs `local_size`, which is the size without the leverage.
    """

    drift: Float[Array, "*n"]
    size: Float[Array, "*n"]
    skew: Float[Array, "*n"]
    steady: Float[Array, "*n"] | None = None
    local_size: Float[Array, "*n"] | None = None

    def of(self, shocks: Float[Array, "*n"], variance: Array | float = 1.0) -> Float[Array, "*n"]:
        """Return the change in the state over the step, for zero-mean normal `shocks` Z.

        It is drift v + size Z + skew (Z^2 - v), where v is `variance`, the variance of Z.
        """
        return (self.drift - self.skew) * variance + shocks * (self.size + self.skew * shocks)

    def scaled(self, factors: Float[Array, "*n"]) -> "Move":
        """Return the step with its sizes and its skew times `factors`."""
        local = None if self.local_size is None else self.local_size * factors
        return self._replace(size=self.size * factors, skew=self.skew * factors, local_size=local)


class StepTable(eqx.Module):
    """One time step's `Move`, tabulated against the state so that paths need only look it up.

    A basket that can cross zero steps in its gap x, which is a martingale. Its table is in the
    state y of `lamperti`, and holds the size and the skew over dx/dy.
    """

    width: Float[Array, "*axes"]
    splines: Float[Array, "*axes cell term"]
    lamperti: LampertiMap | None

    @staticmethod
    def of(local_vol: LocalVol, leverage: Leverage | None, start: Array, end: Array) -> "StepTable":
        """Return the table of step coefficients for the step from `start` to `end` years.

        It covers states within about 13 standard deviations of the forward. `leverage` is None
        without stochastic vol.
        """
        width, lamperti = tables.width(local_vol, end), local_vol.lamperti
        nodes = width * tables.NODES if lamperti is None else lamperti.gaps(width * tables.NODES)
        move = _step_coefficients(local_vol, leverage, start, end, nodes)
        move = move if lamperti is None else move.scaled(1 / lamperti.slopes(nodes))
        splines = jnp.hstack(list(tables.spline(jnp.stack(jax.tree.leaves(move)))))
        return StepTable(width, splines, lamperti)

    @staticmethod
    def by_step(
        local_vol: LocalVol, leverage: Leverage | None, times: Float[Array, " time"]
    ) -> "StepTable":
        """Return the tables of all the steps between `times`, stacked."""

        def one(ends: tuple[Array, Array]) -> StepTable:
            return StepTable.of(local_vol, leverage, *ends)

        if len(times) <= _MOST_AT_ONCE:
            return jax.vmap(one)((times[:-1], times[1:]))
        return jax.lax.map(jax.checkpoint(one), (times[:-1], times[1:]), batch_size=32)  # pyright: ignore

    def locate(
        self, states: Float[Array, "row path"], width: Float[Array, "*row"]
    ) -> Float[Array, "row path"]:
        """Return the places of `states` in a table like this one, of that `width`."""
        y = states if self.lamperti is None else self.lamperti.states(states)
        return tables.locate(y, width.reshape(-1))

    def at(
        self, states: Float[Array, "row path"], places: Float[Array, "row path"] | None = None
    ) -> Move:
        """Return the step's drift, size and skew at each path's state, by interpolation.

        The tables of several members may be stacked, with a row of `states` for each.
        """
        places = self.locate(states, self.width) if places is None else places
        move = Move(*tables.read(self.splines.reshape(len(states), tables.CELLS, -1), places))
        return move if self.lamperti is None else move.scaled(self.lamperti.slopes(states))


def _step_coefficients(
    local_vol: LocalVol, leverage: Leverage | None, start: Array, end: Array, states: Array
) -> Move:
    """Return the drift, size and skew of the step from `start` to `end` years, by state.

    They follow Platen's explicit scheme of weak order two. With s the local vol times the root of
    the step's length, and s+ and s- its values at the state plus and minus s,

        size = (s+ + s- + 2 s) / 4,    skew = (s+ - s-) / 4.

    The rest is ours: the skew is damped where the vol is steep, the size of a step in ln(level) is
    corrected for its drift, and the drift makes the level over its forward a martingale. `leverage`
    rescales the local vol under stochastic vol, and is otherwise None.

    Source: Kloeden and Platen (1992), Numerical Solution of Stochastic
    Differential Equations, section 15.1.
    """

    lamperti = local_vol.lamperti

    def split(states: Array) -> tuple[Array | None, Array | float]:
        y = states if lamperti is None else lamperti.states(states)
        return (None, 1.0) if leverage is None else leverage.split((start + end) / 2, y)

    def deviations(states: Array) -> Array:
        y, slopes = states, 1.0
        if lamperti is not None:
            y, slopes = lamperti.states(states), lamperti.slopes(states)
        variances = local_vol.mean_variance(start, end, y) * (end - start)
        return slopes * jnp.sqrt(variances * split(states)[1])

    steady, scale = split(states)
    steady = None if steady is None else steady / scale
    here = deviations(states)
    local = here / jnp.sqrt(scale) if leverage is not None and local_vol.is_quanto else None
    above, below = deviations(jnp.stack([states + here, states - here]))
    size, skew = (above + below + 2 * here) / 4, (above - below) / 4
    # Where the vol changes much within a step the parabola would fold back, or its exponential
    # have no mean.
    skew *= (1 + (2 * skew / size) ** 4 + (0.0 if local_vol.absolute else (4 * skew) ** 4)) ** -0.25
    if local_vol.absolute:
        return Move(jnp.zeros_like(size), size, skew, steady, local)
    size *= jnp.exp(-1.5 * skew)
    drift = skew + jnp.log1p(-2 * skew) / 2 - size**2 / (2 - 4 * skew)
    return Move(drift, size, skew, steady, local)
