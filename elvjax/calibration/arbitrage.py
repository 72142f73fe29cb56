"""Measuring the calendar arbitrage that a calibrated model still holds.

There is none if total variance w(k, T) = vol^2 T rises with T at every log moneyness k = ln(K/F).
Between two expiries the arbitrage is the largest (sqrt(w(k, T1)) - sqrt(w(k, T2))) / sqrt(T2),
which is the vol that the later smile lacks. It is sought from -3 to +2.5 standard deviations of the
earlier expiry.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.market import Slice
from elvjax.programs.program import light_program

_DEVIATIONS = np.linspace(-3.0, 2.5, 12)


def member_arbitrage(surface: MarginalSurface) -> Float[np.ndarray, "member expiry"]:
    """Return each member's calendar arbitrage between each expiry and the one before.

    It is the most vol that the later smile lacks for total variance not to fall, from -3 to +2.5
    standard deviations. It is 0 where there is no arbitrage, and at the first expiry.
    """
    years, log_slopes = np.asarray(surface.years), np.asarray(surface.marginals.log_slopes)

    def widths(log_slopes: np.ndarray, k: np.ndarray) -> np.ndarray:
        return np.asarray(_implied_deviations(log_slopes, k))

    early, late = log_slopes[:, :-1], log_slopes[:, 1:]
    # The money is asked for at every point, so that all three calls share one program.
    k = widths(early, np.zeros((*early.shape[:2], len(_DEVIATIONS)))) * _DEVIATIONS
    falls = (widths(early, k) - widths(late, k)).max(axis=2, initial=0.0) / np.sqrt(years[:, 1:])
    return np.pad(falls, ((0, 0), (1, 0)))


@light_program
def _implied_deviations(
    log_slopes: Float[ArrayLike, "member expiry slope"], k: Float[ArrayLike, "member expiry point"]
) -> Float[Array, "member expiry point"]:
    """Return each smile's implied vol times the root of its years, at the log moneyness `k`."""
    of_member = jax.vmap(lambda slopes, k: Marginal(slopes).vols(k, 1.0))
    return jax.lax.map(lambda member: of_member(*member), (log_slopes, k))


def wing_grid(parts: Sequence[Slice]) -> Float[np.ndarray, "expiry point"]:
    """Return the log moneyness at which to price an index's slices for `index_arbitrage`.

    `parts` come by rising expiry, and each gets a row. Its first half spans -3 to +2.5 standard
    deviations of the expiry before (its own, in the first row), and its second half the same range
    of its own.
    """
    widths = [np.interp(0.0, part.log_moneyness, part.vols) * np.sqrt(part.years) for part in parts]
    own = np.outer(widths, _DEVIATIONS)
    return np.hstack([np.vstack([own[:1], own[:-1]]), own])


def index_arbitrage(parts: Sequence[Slice], vols: Float[np.ndarray, "expiry point"]) -> list[float]:
    """Return an index's calendar arbitrage between each of its slices and the one before.

    `vols` are the model's implied vols at `wing_grid(parts)`. Each result is the most vol that the
    later smile lacks for total variance not to fall: 0 if none, and 0 for the first slice.
    """
    roots = np.sqrt([[part.years] for part in parts])
    across_earlier, own = np.split(vols * roots, 2, axis=1)
    falls = (own[:-1] - across_earlier[1:]) / roots[1:]
    return [0.0, *falls.max(axis=1, initial=0.0).tolist()]
