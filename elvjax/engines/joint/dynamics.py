"""How the members' log prices x = ln(S/F) move from one time to the next.

At the simplest each member has its own local vol, and their correlation is given. They may also
share a vol factor Y, and with an index the correlation depends on the basket's level:

    dS_i / S_i = carry dt + sigma_i(t, S_i) L_i(t, S_i) g(t, B) exp(Y) dW_i,
    dY = -kappa Y dt + nu dZ.

The gain g is 1 unless the basket B needs more variance than a correlation of 1 can give it, as it
may in a crash. `particles` finds the leverage L_i, the gain and the correlation.

That is in each member's own currency. In the currency paid, a foreign member's dW_i has the drift
-k_i dt, with k = rho sigma_fx. So its shocks are shifted, and the fit stays as it is.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.engines.joint.correlation import CorrelationFamily, name_sum
from elvjax.engines.paths import girsanov, tables
from elvjax.engines.paths.brownian import scan_steps
from elvjax.engines.paths.step import Move, StepTable
from elvjax.localvol.lamperti import LampertiMap
from elvjax.localvol.table import LocalVol
from elvjax.numerics.sampling import NormalBlock

# The correlation of the vol factor's shock with the mean of the members' shocks.
SPOT_VOL_CORRELATION = -0.7
# The most that the c of the correlation family may be. Its roots have no derivative at 1.
HIGHEST_COMMON = 0.997
_MEAN_REVERSION = 2.0


class Trajectories(NamedTuple):
    """A block of simulated paths: the members' log prices x = ln(S/F) after each step.

    The other fields describe the step, for the bridge within it. `deviations` are the vols times
    the root of its length, `vol_slopes` are d ln(vol) / dx, and `common` is the c of the
    `CorrelationFamily`. `log_weights` are the log likelihood ratios of `girsanov`. For a quanto,
    `undrifted` are the `states` without its drift, so that their exponentials are martingales.
    """

    states: Float[Array, "step name path"]
    deviations: Float[Array, "step name path"]
    vol_slopes: Float[Array, "step name #path"]
    common: Float[Array, "step #path"]
    log_weights: Float[Array, "step #path"]
    undrifted: Float[Array, "step name path"] | None = None

    def between(self, date_steps: Int[Array, " date"]) -> "Trajectories":
        """Return the paths with one step to each of `date_steps`, in the vols of its first."""
        firsts = jnp.minimum(jnp.append(0, date_steps[:-1]), len(self.states) - 1)

        def on_dates(states: Array) -> Array:
            later = states[jnp.maximum(date_steps - 1, 0)]
            return jnp.where((date_steps > 0)[:, None, None], later, 0.0)

        states, undrifted = jax.tree.map(on_dates, (self.states, self.undrifted))
        at_firsts = jax.tree.map(lambda leaf: leaf[firsts], self)
        return at_firsts._replace(states=states, undrifted=undrifted)


class WatchedLevels(eqx.Module):
    """Where closely watched barriers lie on each step, for the drift of `girsanov`.

    Each member's `parts` times exp(x) is its term in the watched underlying. The `barriers` apply
    to every term if that `is_extreme`, and otherwise to their sum.
    """

    parts: Float[Array, "*step name"]
    barriers: Float[Array, "*step side"]
    per_look: Float[Array, "*step"]
    is_extreme: bool = eqx.field(static=True)

    def drifts(
        self,
        family: CorrelationFamily,
        common: Float[Array, "*#path"],
        states: Float[Array, "name path"],
        deviations: Float[Array, "name path"],
    ) -> Float[Array, "name path"]:
        """Return the drifts of the independent normals that `family` makes the shocks from."""
        parts = self.parts[:, None]
        terms = parts * jnp.exp(states)
        moves = jnp.abs(terms) * deviations
        if not self.is_extreme:
            terms, moves = name_sum(terms)[None], name_sum(moves)[None]
        distances = (self.barriers[:, None, None] - terms[None]) / (moves[None] + 1e-100)
        heights = jnp.where(parts == 0, 0.0, jnp.log(jnp.abs(parts) + 1e-100) + states)
        shocks = girsanov.undoing_shocks(heights, deviations, distances, self.per_look)
        return jax.lax.stop_gradient(family).normals_for(jax.lax.stop_gradient(common), shocks)


class GivenCorrelation(eqx.Module):
    """Members on their own local vols, with one constant correlation matrix.

    A member's vol depends on its own price alone, so stepping each by a scheme of weak order two
    with correlated shocks is of that order for all of them together.
    """

    times: Float[Array, " time"]
    family: CorrelationFamily
    moves: StepTable

    @staticmethod
    def of(
        local_vols: LocalVol, matrix: Float[Array, "name name"], times: Float[Array, " time"]
    ) -> "GivenCorrelation":
        """Return the dynamics of members with the local vols `local_vols` and correlation `matrix`.

        Each member's step coefficients are tabulated for every step between `times`.
        """
        moves = jax.vmap(StepTable.by_step, (0, None, None), 1)(local_vols, None, times)
        return GivenCorrelation(times, CorrelationFamily.through(matrix), moves)

    def simulate(
        self,
        block: NormalBlock,
        length_ratios: Float[Array, " step"],
        watched: WatchedLevels | None = None,
        shifts: Float[Array, "step name"] | None = None,
    ) -> Trajectories:
        """Return the members' paths of ln(price / forward), one for each point of `block`.

        `length_ratios` scale the steps' lengths. They are 1, and their derivatives give theta. A
        quanto's `shifts` are added to the members' correlated shocks.
        """
        family, common = self.family, self.family.given
        names, correlate = len(family.residual), family.on_paths(block.size)

        def advance(now: tuple, step: tuple, normals: Array) -> tuple[tuple, tuple]:
            (states, places, undrifted), (table, next_widths, stretch, watched, shift) = now, step
            move = table.at(states, places)
            move = Move(move.drift * stretch, move.size * jnp.sqrt(stretch), move.skew * stretch)
            normals, log_weights = _with_drift(watched, family, common, states, move.size, normals)
            shocks = correlate(normals)
            if shift is not None:
                undrifted, shocks = undrifted + move.of(shocks), shocks + shift[:, None]
            states += move.of(shocks)
            record = states, move.size, 2 * move.skew / move.size**2, common[None], log_weights
            return (states, table.locate(states, next_widths), undrifted), (*record, undrifted)

        states = jnp.zeros((names, block.size))
        start = states, states + tables.START, None if shifts is None else states
        steps = self.moves, tables.following(self.moves.width), length_ratios, watched, shifts
        return Trajectories(*scan_steps(advance, start, steps, self.times, block, names)[1])


class VolFactor(NamedTuple):
    """Holds one step of the Ornstein-Uhlenbeck factor Y that scales all vols by exp(Y).

    Y becomes `decay` Y + `noise` Z for a standard normal Z. `variance` is that of Y at the step's
    start.
    """

    decay: Float[Array, "*step"]
    noise: Float[Array, "*step"]
    variance: Float[Array, "*step"]

    @staticmethod
    def of(vol_factor: Float[ArrayLike, ""], times: Float[Array, " time"]) -> "VolFactor":
        """Return the factor's decay, noise and variance on each step between `times`.

        The factor starts at 0, and `vol_factor` is its long-run deviation nu / sqrt(2 kappa).
        """
        pulls = mean_reversion(times[-1]) * times
        noise = jnp.multiply(vol_factor, jnp.sqrt(-jnp.expm1(-2 * jnp.diff(pulls))))
        variance = -jnp.square(vol_factor) * jnp.expm1(-2 * pulls[:-1])
        return VolFactor(jnp.exp(-jnp.diff(pulls)), noise, variance)

    def multiplier(self, factor: Float[Array, " path"]) -> Float[Array, " path"]:
        """Return the multiplier of the vols on each path, exp(Y - Var Y), where Y is `factor`.

        Its square has a mean of 1.
        """
        return jnp.exp(factor - self.variance)


def mean_reversion(years: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """Return kappa. Within a year the factor moves faster, to spread as far by the expiry."""
    return _MEAN_REVERSION / jnp.minimum(years, 1.0)


class FittedBasket(eqx.Module):
    """The basket on whose level the correlation depends.

    `weights` are the members' forward values, whose sizes sum to 1. With short legs it has the
    `lamperti` of its local vol.
    """

    weights: Float[Array, " name"]
    lamperti: LampertiMap | None

    def locate(
        self, states: Float[Array, "name path"], width: Float[Array, " 1"]
    ) -> tuple[Float[Array, "1 path"], Float[Array, "name path"]]:
        """Return the basket's places in a table of this `width`, and its state's slopes in x."""
        values = self.weights[:, None] * jnp.exp(states)
        level = name_sum(values)[None]
        if self.lamperti is None:
            return tables.locate(jnp.log(level), width), values / level
        gap = level - self.weights.sum()
        return tables.locate(self.lamperti.states(gap), width), values / self.lamperti.slopes(gap)


class StepLaw(NamedTuple):
    """Holds the fitted vols and correlation for one time step, or for all steps stacked.

    `deviations` are splines of local vol times leverage times the root of the step's length, by
    member and log price. `local_correlation` is a spline in the basket's state, or None if the
    correlation is given. `widths` scale the members' tables and then the basket's, and `factor`
    steps the common vol factor.
    """

    widths: Float[Array, "*step row"]
    deviations: Float[Array, "*step name cell 3"]
    local_correlation: Float[Array, "*step 1 cell 3"] | None
    factor: VolFactor


class StochasticVols(eqx.Module):
    """Members with a common vol factor, and with a `basket` a correlation that follows its level.

    Vols and correlation are frozen over a step, so every price is an exact martingale.
    """

    times: Float[Array, " time"]
    family: CorrelationFamily
    basket: FittedBasket | None
    laws: StepLaw

    def simulate(
        self,
        block: NormalBlock,
        length_ratios: Float[Array, " step"],
        watched: WatchedLevels | None = None,
        shifts: Float[Array, "step name"] | None = None,
    ) -> Trajectories:
        """Return the members' paths of ln(price / forward), one for each point of `block`.

        They take Euler steps with the fitted vols and correlation. `length_ratios` scale the
        members' variance on each step, and leave the vol factor's step as it was fitted. They are
        1, and their derivatives give theta. A quanto's `shifts` are added to the members' shocks.
        """
        family, names = self.family, len(self.family.residual)

        def advance(carry: tuple, step: tuple, normals: Array) -> tuple[tuple, tuple]:
            now, places, level, undrifted = carry
            law, next_widths, stretch, watched, shift = step
            common, gain = family.given[None], 1.0
            if law.local_correlation is not None:
                common, gain = common_and_gain(law.local_correlation, level)
            deviations = tables.read(law.deviations, places)[0]
            deviations *= (law.factor.multiplier(now[1]) * gain * stretch)[None]
            own, weights = _with_drift(watched, family, common, now[0], deviations, normals[:-1])
            before = now[0]
            now = euler_step(family, law.factor, now, deviations, common, own, normals[-1], shift)
            if shift is not None:
                undrifted += now[0] - before - deviations * shift[:, None]
            if self.basket is not None:
                level = self.basket.locate(now[0], next_widths[names:])[0]
            places = tables.locate(now[0], next_widths[:names])
            record = now[0], deviations, jnp.zeros((names, 1)), common, weights, undrifted
            return (now, places, level, undrifted), record

        states = jnp.zeros((names, block.size))
        undrifted = None if shifts is None else states
        start = (states, states[0]), states + tables.START, states[:1] + tables.START, undrifted
        widths = tables.following(self.laws.widths)
        steps = self.laws, widths, jnp.sqrt(length_ratios), watched, shifts
        return Trajectories(*scan_steps(advance, start, steps, self.times, block, names + 1)[1])


Dynamics = GivenCorrelation | StochasticVols


def common_and_gain(
    local_correlation: Float[Array, "1 cell 3"], places: Float[Array, "1 path"]
) -> tuple[Float[Array, " path"], Float[Array, " path"]]:
    """Read a fitted local correlation, which may exceed 1, at `places` as a pair (c, g).

    c is the share of variance from the common shock: what was read, capped at 0.997. g multiplies
    every vol, and is sqrt(1 + the excess over that cap). So the basket's variance keeps rising with
    the local correlation after the correlation itself can rise no further.
    """
    found = tables.read(local_correlation, places)[0][0]
    common = jnp.minimum(found, HIGHEST_COMMON)
    return common, jnp.sqrt(1 + found - common)


def euler_step(
    family: CorrelationFamily,
    law: VolFactor,
    now: tuple[Float[Array, "name path"], Float[Array, " path"]],
    deviations: Float[Array, "name path"],
    common: Float[Array, " #path"],
    normals: Float[Array, "name path"],
    own_normals: Float[Array, " path"],
    shifts: Float[Array, " name"] | None = None,
) -> tuple[Float[Array, "name path"], Float[Array, " path"]]:
    """Return the members' log prices and the vol factor one step after their values `now`.

    A log price gains d Z - d^2 / 2, where `deviations` holds d, the vol times root time. The shocks
    Z come from `normals`, with the correlation of `family` at `common`. The factor steps by `law`,
    with a shock made of its `own_normals` and of -0.7 times the members' mean shock. That includes
    a quanto's `shifts` of Z.
    """
    states, factor = now
    shocks = family.shocks(common, normals)
    if shifts is not None:
        shocks += shifts[:, None]
    least = jnp.sum(family.residual.sum(axis=0) ** 2)
    mean = name_sum(shocks) * jax.lax.rsqrt(least + common * (len(shocks) ** 2 - least))
    shock = SPOT_VOL_CORRELATION * mean + (1 - SPOT_VOL_CORRELATION**2) ** 0.5 * own_normals
    return states + deviations * (shocks - deviations / 2), law.decay * factor + law.noise * shock


def _with_drift(
    watched: WatchedLevels | None,
    family: CorrelationFamily,
    common: Array,
    states: Array,
    deviations: Array,
    normals: Array,
) -> tuple[Array, Array]:
    """Return `normals` with Girsanov's drift if levels are `watched`, and its log weights."""
    if watched is None:
        return normals, jnp.zeros(1)
    return girsanov.drifted(normals, watched.drifts(family, common, states, deviations))
