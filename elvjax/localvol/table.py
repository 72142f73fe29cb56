"""A basket's local volatility, as the table that the grid and the paths read."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from elvjax.errors import InputError, listing, warn
from elvjax.localvol import columns
from elvjax.localvol.lamperti import LampertiMap
from elvjax.market.curve import RateCurve
from elvjax.market.forward_curve import ForwardCurve
from elvjax.numerics.grid import cell_of, cubic_weights
from elvjax.programs.precision import jit64
from elvjax.programs.tracing import array_library, concrete_check, float_array, known_value

# The table's rows between two knots are even in the square root of time.
ROWS = np.linspace(0.0, 1.0, 9)
# Times this close, in years, are one instant.
_INSTANT = 1e-9
# A time this close to a knot is on it.
_ROUNDING = 1e-12
# Where a step is cut, as shares of it, for lack of a first, a second and a third knot inside.
_CUTS = np.array([0.5, 1.0, 1.0])
# The share of paths that must meet a repair before it earns a warning.
NOTABLE_REPAIR = 5e-3

Years = Float[ArrayLike, ""]


class Forwards(eqx.Module):
    """The forward value of each of a basket's holdings: its shares times its forward price."""

    shares: Float[Any, " holding"]
    prices: ForwardCurve

    @property
    def values(self) -> Float[Array, " holding"]:
        """The holdings' values today."""
        return self.shares * self.prices.spots

    @property
    def curve(self) -> RateCurve:
        return self.prices.curve

    def at(self, years: Years, before: Any = False) -> Float[Array, " holding"]:
        """Return each holding's shares times its forward price at `years`.

        On an ex-dividend date that is after the drop, unless `before`.
        """
        if isinstance(years, float) and years == 0:
            return self.values
        return self.shares * self.prices.at(years, before)


class LocalVol(eqx.Module):
    """The one-dimensional diffusion that has a basket's distribution at every date (Dupire).

    Its state y starts at 0. For a basket of one sign y = ln(S/F) and dy = -v/2 dt + sqrt(v) dW. A
    basket that can cross zero is `absolute`. Its gap x = (S - F)/G, where G is the forward of the
    holdings without their signs, is a martingale. `lamperti` maps x to y, whose variance is v.

    The local variance v is smooth between the times `knots`, may jump at them, and is tabulated up
    to `horizon`. The other fields have a row for the period that ends at each knot:

    - `rough_variances` estimates the variance of y at the knot, which scales the table's columns.
    - `log_variances` holds spline coefficients of ln v across the columns, at each of `ROWS`.
    - `reaches` are the standard deviations below and above the forward that a grid must span.
    - `repairs` counts the points at which the smiles had an arbitrage, so that v was bounded.
    - `repaired_share` is the probability of being at such a point.
    - `quanto_loadings` are those of `localvol.quanto`, or None if no leg is in another currency.
      The forwards and v are those of the legs' own currencies, and `fx_covariance` gives the drift.
    """

    forwards: Forwards
    knots: Float[Array, " knot"]
    rough_variances: Float[Array, " knot"]
    log_variances: Float[Array, "knot row coefficient"]
    reaches: Float[Array, "knot 2"]
    repairs: Float[Array, " knot"]
    repaired_share: Float[Array, " knot"]
    horizon: Float[Array, ""]
    lamperti: LampertiMap | None
    quanto_loadings: Float[Array, "knot leg"] | None = None

    @property
    def absolute(self) -> bool:
        """Whether the basket has long and short legs, so that it can cross zero."""
        return self.lamperti is not None

    @property
    def is_quanto(self) -> bool:
        return self.quanto_loadings is not None

    @property
    def spot(self) -> Float[Array, ""]:
        return self.forwards.values.sum()

    @property
    def ex_dates(self) -> Float[ArrayLike, " ex_date"]:
        """Return the rising times of the basket's cash dividends, padded with far-off times."""
        return self.forwards.prices.ex_dates

    def with_forwards(self, shares: Float[Any, " holding"], prices: ForwardCurve) -> "LocalVol":
        """Return the same local vol of the state y, about the forwards of other holdings."""
        return dataclasses.replace(self, forwards=Forwards(shares, prices))

    def repaired_before(self, years: Years) -> Float[Any, "..."]:
        """Return the largest `repaired_share` of the periods that begin before `years`."""
        xp = array_library(self, years)
        starts = xp.concatenate([0 * self.knots[..., :1], self.knots[..., :-1]], axis=-1)
        return xp.max(self.repaired_share * (starts < years), axis=-1)

    def forward(self, years: Years, before: bool = False) -> Float[Array, ""]:
        """Return the basket's forward at `years`: after any dividend then, unless `before`."""
        return jnp.sum(self.forwards.at(years, before))

    def unit(self, years: Years, before: bool = False) -> Float[Array, ""]:
        """Return the change in the basket's level per unit of the state y, at y = 0.

        That is its forward, which is negative if it is all short, or if `absolute` the sum of the
        sizes of its holdings' forwards. On an ex-date it is after the drop, unless `before`.
        """
        forwards = self.forwards.at(years, before)
        return jnp.sum(jnp.abs(forwards) if self.absolute else forwards)

    def is_ex_date(self, times: Float[Array, " time"]) -> Bool[Array, " time"]:
        """Whether the basket drops by a cash dividend at each time."""
        gaps = times[:, None] - jnp.asarray(self.ex_dates)[None, :]
        return jnp.any(jnp.abs(gaps) < _INSTANT, axis=1)

    def ex_dates_among(self, dates: Float[Array, " date"]) -> Float[Array, " ex_date"]:
        """Return the ex-dividend times, adjusted for merging with an engine's rising `dates`.

        One after the last date is moved onto it, and one within rounding of any date onto that
        date, so that the engine takes no step of almost no length.
        """
        times = jnp.minimum(jnp.asarray(self.ex_dates), dates[-1])
        nearest = dates[jnp.argmin(jnp.abs(times[:, None] - dates[None, :]), axis=1)]
        return jnp.where(jnp.abs(times - nearest) < _INSTANT, nearest, times)

    def discount(self, years: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """The discount factor to each time."""
        return self.forwards.curve.discount(years)

    def fx_covariance(self, years: Years) -> Float[Array, ""]:
        """Return a quanto's k_B at `years`. In the currency paid, dW has the drift -k_B dt."""
        loadings, quanto = self.quanto_loadings, self.forwards.prices.quanto
        assert loadings is not None and quanto is not None
        return loadings[self._locate(years)[0]] @ quanto.covariances[: loadings.shape[1]]

    def levels(self, years: Years, states: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """Return the basket's level at time `years` for each state y.

        It is F exp(y) for the forward F or, if `absolute`, F + G x, where G is the forward of the
        holdings without their signs and x is the gap at y.
        """
        if self.lamperti is not None:
            return self.forward(years) + self.unit(years) * self.lamperti.gaps(states)
        return self.forward(years) * jnp.exp(states)

    def states(self, years: Years, levels: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """Return the state y for each of the basket's `levels` at time `years`.

        It is the inverse of `levels`. A level that the basket cannot reach, such as one below zero
        for a long basket, gets a far but finite y.
        """
        levels = jnp.clip(levels, -1e50, 1e50)
        if self.lamperti is not None:
            return self.lamperti.states((levels - self.forward(years)) / self.unit(years))
        return jnp.log(jnp.maximum(levels / self.forward(years), 1e-50))

    def deviation(self, years: Years) -> Float[Array, ""]:
        """Estimate the standard deviation of the state y at `years`, with no derivative."""
        return jax.lax.stop_gradient(self._locate(years)[2])

    def reach(self, years: Years) -> Float[Array, " 2"]:
        """Return the lowest and highest state y that a grid must span at `years`.

        Options struck beyond them are all but worthless.
        """
        reaches = self.reaches[self._locate(years)[0]]
        if self.is_quanto:
            drift = jax.lax.stop_gradient(-self.fx_covariance(years) * jnp.sqrt(years))
            reaches += jnp.stack([jnp.minimum(drift, 0.0), jnp.maximum(drift, 0.0)])
        return reaches * self.deviation(years)

    def variance(self, years: Years, states: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """Return the local variance per year of the state y, at time `years` and each of `states`.

        Its logarithm is linear in root time between the table's rows, a cubic spline in the state,
        and flat beyond the columns. At a knot, where it may jump, the value is that of the period
        just ending. `years` is not checked against the horizon.
        """
        period, elapsed, deviation = self._locate(years)
        position = elapsed * (len(ROWS) - 1)
        row = jnp.clip(-cell_of(-position) - 1, 0, len(ROWS) - 2).astype(jnp.int32)
        early, late = self.log_variances[period, row], self.log_variances[period, row + 1]
        coefficients = early + (position - row) * (late - early)

        position = (
            columns.position(jnp.divide(states, deviation)) - columns.POSITIONS[0]
        ) / columns.PITCH
        cell = jnp.clip(cell_of(position), 0, len(columns.POSITIONS) - 2).astype(jnp.int32)
        terms = [
            weight * coefficients.at[cell + offset].get(mode="promise_in_bounds")
            for offset, weight in enumerate(cubic_weights(position - cell))
        ]
        return jnp.exp(terms[0] + terms[1] + terms[2] + terms[3])

    def mean_variance(
        self, start: Years, end: Years, states: Float[ArrayLike, "*n"]
    ) -> Float[Array, "*n"]:
        """Return the mean local variance at each state over a short time from `start` to `end`.

        The time is cut at the first few knots inside, where the variance may jump, or else halfway.
        The midpoint rule is used on each part. If `start` or `end` is on a knot, the derivative in
        it is that of a move to an earlier time, which is the one theta needs.
        """
        period = self._locate(jnp.add(start, _ROUNDING))[0]
        previous = jnp.append(-1.0, self.knots)[period]
        following = jnp.append(self.knots, np.full(len(_CUTS), -1.0))[
            period + np.arange(len(_CUTS))
        ]
        inside, length = (following > start) & (following < end), jnp.subtract(end, start)
        cuts = jnp.where(inside, (following - start) / jnp.where(inside, length, 1.0), _CUTS)
        cuts = jnp.where(following < end - _ROUNDING, cuts, jax.lax.stop_gradient(cuts))
        edges = jnp.pad(cuts, 1, constant_values=(0.0, 1.0))
        times = jnp.append(start + length * (edges[1:] + edges[:-1]) / 2, previous)
        *parts, before = jax.vmap(self.variance, (0, None))(times, states)

        # A start that moves back across a knot takes in the variance before it, not that after.
        on_knot = (start - previous < _ROUNDING) & (length > _ROUNDING)
        crossed = previous - start - jax.lax.stop_gradient(previous - start)
        share = jnp.where(on_knot, crossed / jnp.where(on_knot, length, 1.0), 0.0)
        jump = before - (3 * parts[0] - parts[1]) / 2
        return sum(map(jnp.multiply, jnp.diff(edges), parts), share * jump)

    def vols(
        self,
        years: Real[ArrayLike, "*time"] | Sequence[float],
        levels: Real[ArrayLike, "*level"] | Sequence[float],
    ) -> Float[Array, "..."]:
        """Return the local vol at every time and basket level, with shape (*time, *level).

        It is a decimal of the level per root year, or if `absolute` an amount of the basket's
        currency per root year. A time below 0 or past `horizon` is an `InputError`, unless traced.
        """
        _check_within_horizon(years, self.horizon)
        return _vols(self, float_array(years), float_array(levels))

    @concrete_check
    def warn_of_repairs(self, name: str, years: Any, least_share: float = NOTABLE_REPAIR) -> None:
        """Warn of the periods before `years` in which an arbitrage forced a bound on the local vol.

        A period counts if the basket is at such a point with a probability of at least
        `least_share`. `name` is how the message refers to the basket. Do nothing under a JAX trace.
        """
        ends, counts, shares = map(np.asarray, (self.knots, self.repairs, self.repaired_share))
        starts = np.append(0.0, ends[:-1])
        shown = np.flatnonzero((starts < years) & (counts > 0) & (shares >= least_share))
        if len(shown):
            runs = np.split(shown, np.flatnonzero(np.diff(shown) > 1) + 1)
            periods = listing(f"{starts[run[0]]:.3g} to {ends[run[-1]]:.3g}" for run in runs)
            warn(
                f"The smiles of {name} have a calendar arbitrage or a gap in their density from "
                f"{periods} years. Its local vol was bounded at {int(counts[shown].sum())} points, "
                f"where the basket is with a probability of up to {shares[shown].max():.2g}, and "
                "does not reprice vanillas there. Check the quotes at those expiries."
            )

    def __repr__(self) -> str:
        horizon, repairs = known_value(self.horizon), known_value(self.repairs)
        if horizon is None or repairs is None:
            return "LocalVol(traced)"
        kind = "absolute" if self.absolute else "relative"
        return f"LocalVol({kind}, to {horizon:g} years, {int(repairs.sum())} points repaired)"

    def _locate(self, years: Years) -> tuple[Int[Array, ""], Array, Array]:
        """Return the knot interval around `years`, the fraction elapsed, and a standard deviation.

        Interval i ends at `knots[i]`, and the fraction is measured in the square root of time. The
        standard deviation is an estimate for the state y at `years`. Past the last knot the
        interval is the last, the fraction is 1, and the standard deviation grows as root time.
        """
        years = jnp.maximum(years, 1e-16)
        period = jnp.sum(self.knots[:-1] < years)
        knots, variances = jax.lax.stop_gradient((self.knots, self.rough_variances))
        start, end = jnp.append(0.0, knots)[period], knots[period]
        first, last = jnp.append(0.0, variances)[period], variances[period]
        elapsed = (jnp.sqrt(years) - jnp.sqrt(start)) / (jnp.sqrt(end) - jnp.sqrt(start))
        beyond = years > end
        variance = first + (last - first) * (years - start) / (end - start)
        deviation = jnp.sqrt(jnp.where(beyond, last * years / end, variance))
        return period, jnp.where(beyond, 1.0, elapsed), deviation


@concrete_check
def _check_within_horizon(years: Any, horizon: Any) -> None:
    """Raise `InputError` unless all `years` lie from 0 to `horizon`."""
    if not np.all((np.asarray(years) >= 0) & (np.asarray(years) <= float(horizon))):
        raise InputError(
            f"This local vol runs from 0 to {float(horizon):g} years. "
            "Ask for times in that range, or build it to a later expiry."
        )


@jit64
def _vols(local_vol: LocalVol, years: Any, levels: Any) -> Array:
    """Return the local vol at every time and basket level, without checking the horizon."""

    def at(time: Array) -> Array:
        states = local_vol.states(time, levels)
        vols, lamperti = jnp.sqrt(local_vol.variance(time, states)), local_vol.lamperti
        if lamperti is None:
            return vols
        return vols * local_vol.unit(time) * lamperti.slopes(lamperti.gaps(states))

    return jax.vmap(at)(years.ravel()).reshape(years.shape + levels.shape)
