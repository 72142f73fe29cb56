"""Members' smiles with the same vol added at every strike.

A marginal is refitted to its own vols plus the shift, so it stays free of butterfly arbitrage. That
is done once for each rung of a ladder of shifts, from the rung before. Between two rungs the slopes
q' are linear in the shift, which is exact for a flat smile.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvjax.marginals import spline
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.numerics.black import implied_deviation, vol_misfit
from elvjax.numerics.least_squares import minimise
from elvjax.programs.program import program

# Rung n shifts by _SCALE sinh(n _STEP / _SCALE): a vol point at first, and then more and more.
_STEP, _SCALE = 0.01, 0.05
_SCORES = np.linspace(-2.75, 2.75, 23)
_WEIGHTS = np.exp(-(_SCORES**2) / 8)
_JUDGED = np.abs(_SCORES) <= 2
# A fall stops where it leaves this share of the smile's lowest vol.
_LEAST_VOL = 0.05
_SMOOTHING, _STEPS = 3e-3, 6


class _Rung(NamedTuple):
    """`scales` multiply today's slopes. `miss` is the largest error in vol near the money."""

    scales: Float[np.ndarray, "expiry slope"]
    miss: float


class VolLadder:
    """The members' marginals at a ladder of vol shifts. A rung is fitted when first needed."""

    def __init__(self, surface: MarginalSurface) -> None:
        self._years = np.asarray(surface.years)
        self._slopes = np.asarray(surface.marginals.log_slopes)
        self._today = _Rung(np.ones(self._slopes.shape[1:]), 0.0)
        self._rungs: dict[tuple[int, int], _Rung] = {}

    def scales(
        self, members: Int[np.ndarray, " leg"], shifts: Float[np.ndarray, "row leg"]
    ) -> Float[np.ndarray, "row leg expiry slope"]:
        """What multiplies each slope: exactly 1 where the shift is 0."""
        scales = np.ones(shifts.shape + self._slopes.shape[1:])
        for row, leg in np.argwhere(shifts).tolist():
            inner, outer, share = self._around(members.item(leg), shifts.item(row, leg))
            scales[row, leg] = inner.scales + share * (outer.scales - inner.scales)
        return scales

    def miss(self, member: int, shift: float) -> float:
        """How far the member's vols are from that shift, where it cannot be had."""
        inner, outer, share = self._around(member, shift)
        return inner.miss + share * (outer.miss - inner.miss)

    def _around(self, member: int, shift: float) -> tuple[_Rung, _Rung, float]:
        inner = int(np.arcsinh(shift / _SCALE) * _SCALE / _STEP)
        outer = inner + (1 if shift > 0 else -1)
        share = (shift - _shift(inner)) / (_shift(outer) - _shift(inner))
        return self._rung(member, inner), self._rung(member, outer), share

    def _rung(self, member: int, number: int) -> _Rung:
        if number and (member, number) not in self._rungs:
            before = self._rung(member, number - (1 if number > 0 else -1))
            arguments = self._slopes[member], before.scales, self._years[member], _shift(number)
            scales, misses = jax.device_get(_shifted_smiles(*arguments))
            self._rungs[member, number] = _Rung(scales, float(misses.max()))
        return self._rungs[member, number] if number else self._today


def _shift(rung: int) -> np.float64:
    return _SCALE * np.sinh(rung * _STEP / _SCALE)


@program
def _shifted_smiles(
    today: Float[Array, "expiry slope"],
    scales: Float[Array, "expiry slope"],
    years: Float[Array, " expiry"],
    shift: Float[Array, ""],
) -> tuple[Float[Array, "expiry slope"], Float[Array, " expiry"]]:
    """One member's slope multipliers at a shift, and each expiry's largest miss in vol.

    It is a least-squares fit of a spline to the shifted vols, started from `scales`.
    """

    def refit(today: Array, scales: Array, years: Array) -> tuple[Array, Array]:
        k = Marginal(today).quantile(_SCORES)
        vols = Marginal(today).vols(k, years)
        targets = vols + jnp.maximum(shift, (_LEAST_VOL - 1) * vols.min())

        def logs(change: Array) -> Array:
            moved = jnp.log(scales) + change @ spline.BASIS
            # A skew too steep for its new level must not be bought with ever heavier tails.
            return jnp.where(shift < 0, jnp.minimum(moved, 1.0), moved)

        def residuals(change: Array) -> Array:
            values = Marginal(today + logs(change)).time_values(k)
            misfit = _WEIGHTS * vol_misfit(values, k, targets, years) / targets
            roughness = jnp.concatenate([jnp.diff(change, 2), jnp.diff(change)])
            return jnp.concatenate([misfit, _SMOOTHING * roughness])

        found = logs(minimise(residuals, jnp.zeros(spline.PARAMETERS), _STEPS).parameters)
        values = jnp.maximum(Marginal(today + found).time_values(k), 0.0)
        reached = implied_deviation(k, values) / jnp.sqrt(years)
        return jnp.exp(found), jnp.abs(reached - vols - shift)[_JUDGED].max()

    return jax.vmap(refit)(today, scales, years)
