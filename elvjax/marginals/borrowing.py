"""Smiles beyond a stock's last quote, borrowed from the stocks that are quoted further.

With q'(T, z) the slope of a smile's quantile function, a stock whose quotes end at L is first
carried on by its own forward variance v: q'(T, z)^2 = q'(L, z)^2 + v (T - L). The same is done to
its peers, as if their quotes ended at L too. What that misses of their ln q'(T, z)^2 is regressed
on their level, skew and term slope at L, and the stock is corrected by the regression's prediction.
Where too few peers are left, the forward variance carries on alone.

Every q'(z) rises with T, so the distributions rise in the Lorenz order, and no call loses value
with time. The method is our own, and is a smooth function of all the fitted smiles.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from elvjax.marginals.forward_variance import elapsed_shares, forward_variance, kept_positive
from elvjax.marginals.marginal import SLOPE_SCORES, Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.market import Slice
from elvjax.numerics.grid import normal_weights
from elvjax.programs.padding import pad_with_last, padded_size
from elvjax.programs.program import smaller_than
from elvjax.programs.stage import Stage

FEWEST_PEERS = 5
# At most this many of the peers' expiries are borrowed, and no two lie within this ratio.
_MOST_DATES, _LEAST_RATIO = 6, 1.5
# In years. A smile this far out holds the forward variance that follows all the others.
_FAR_DATE = 8.0

# The regression is made at every fourth score out to 4, and interpolated linearly between them.
_SAMPLED = np.flatnonzero(np.abs(SLOPE_SCORES) < 4.1)[::4]
_SCORES = SLOPE_SCORES[_SAMPLED]
_TO_ALL_SCORES = np.array([np.interp(SLOPE_SCORES, _SCORES, row) for row in np.eye(len(_SCORES))])
_MEAN = _TO_ALL_SCORES @ normal_weights(SLOPE_SCORES)
# How much stocks usually differ in level, skew and term slope. The ridge is worth `_PRIOR_PEERS`
# that differ so and show no effect, so that few or similar peers give little but their mean.
_USUAL_SPREADS, _PRIOR_PEERS = np.array([0.2, 0.1, 0.2]), 10.0
# A regressor is held within this many of the peers' standard deviations of their mean.
_FARTHEST = 3.0
# A peer whose ln variance the regression misses by much more than this counts for less.
_USUAL_MISS, _REWEIGHTINGS = 0.3, 3
# Growth of q'^2 below this share of the stock's own forward variance is raised, to stay positive.
_LOW_GROWTH = 0.1


class Peers(NamedTuple):
    """Who lends smiles to whom, which depends on dates alone.

    `lends` marks the peers, and enough of them are quoted out to `horizon` years. Stocks whose
    quotes end on one date share a regression: `groups` numbers each name's, and `leaders` has the
    row of one stock of each.
    """

    lends: Bool[Any, " name"]
    horizon: Float[Any, ""]
    groups: Int[Any, " name"]
    leaders: Int[Any, " group"]

    @staticmethod
    def of(
        stocks: Sequence[Sequence[Slice]], names: int, outsiders: Collection[str]
    ) -> "Peers | None":
        """Return the peers among the stocks, or None if no stock's quotes end before enough do.

        Each stock's slices come by rising expiry. The stocks are the first of `names` rows. The
        `outsiders` borrow but do not lend, so that they change no member's smile.
        """
        lends = [_is_peer(parts) and parts[0].ticker not in outsiders for parts in stocks]
        lasts = np.array([parts[-1].years for parts in stocks])
        horizon = _horizon(list(itertools.compress(stocks, lends)))
        if lasts.min() >= horizon:
            return None
        _, leaders, groups = np.unique(lasts, return_index=True, return_inverse=True)
        others = (0, names - len(stocks))
        return Peers(
            np.pad(lends, others),
            np.array(horizon),
            np.pad(groups, others),
            pad_with_last(leaders, padded_size(len(leaders))),
        )


def _is_peer(parts: Sequence[Slice]) -> bool:
    """Return whether a stock has quotes of its own, which a proxy has not."""
    return any(len(part.filled) < len(part.vols) for part in parts)


def _horizon(stocks: Sequence[Sequence[Slice]]) -> float:
    """Return the latest time to which `FEWEST_PEERS` are quoted, or 0 if there are not so many."""
    lasts = sorted(parts[-1].years for parts in stocks if _is_peer(parts))
    return lasts[-FEWEST_PEERS] if len(lasts) >= FEWEST_PEERS else 0.0


def later_expiries(stocks: Sequence[Sequence[Slice]]) -> list[float]:
    """Return the rising times at which a stock whose quotes end sooner is given a smile.

    They are the peers' horizon, their most quoted expiries before it, and one far date. That is a
    power of two, and the others are quoted, so that a local vol has knots there already.
    """
    horizon = _horizon(stocks)
    quoted = Counter(part.years for parts in stocks if _is_peer(parts) for part in parts)
    dates = [horizon] if horizon else []
    for years in sorted(quoted, key=lambda years: (-quoted[years], -years)):
        if years < horizon and np.abs(np.log(years / np.array(dates))).min() > np.log(_LEAST_RATIO):
            dates.append(years)
    longest = max(parts[-1].years for parts in stocks)
    far = max(_FAR_DATE, float(2 ** np.ceil(np.log2(2 * longest))))
    return [*sorted(dates)[-_MOST_DATES:], far]


def _extended(
    surface: MarginalSurface, counts: Int[Array, " name"], peers: Peers | None
) -> MarginalSurface:
    """Return the surface with the smiles at its unquoted expiries filled in.

    Each name's first `counts` expiries are quoted, and the others must hold its last quoted smile.
    Those that only repeat its last expiry are padding, and keep that smile.
    """
    years, log_slopes = surface.years, surface.marginals.log_slopes
    lasts = jnp.take_along_axis(years, counts[:, None] - 1, axis=1)
    known = jnp.minimum(years, lasts)
    if peers is not None:
        quoted = MarginalSurface(known, surface.marginals)
        known = jax.lax.cummax(jnp.where(years <= peers.horizon, years, known), axis=1)
        log_slopes = _borrowed(quoted, known, counts, peers)
    rates = jax.vmap(forward_variance)(known, Marginal(log_slopes).width() ** 2, known[:, -1])
    accrued = (rates[:, None] * (years - known))[:, :, None]
    log_slopes += jnp.log1p(accrued * jnp.exp(-2 * log_slopes)) / 2
    return MarginalSurface(years, Marginal(log_slopes))


def surface_slopes(surface: MarginalSurface) -> Any:
    return surface.marginals.log_slopes


BORROWING = Stage("the borrowed smiles", _extended, surface_slopes, smaller_than(2**17))


def _borrowed(
    quoted: MarginalSurface,
    years: Float[Array, "name expiry"],
    counts: Int[Array, " name"],
    peers: Peers,
) -> Float[Array, "name expiry slope"]:
    """Return the log slopes at `years`: the `quoted` ones, and after them those from the peers."""
    log_slopes, expiries = quoted.marginals.log_slopes, years.shape[1]
    columns = jnp.minimum(counts[:, None] - 1 + np.arange(_MOST_DATES + 1)[None, :], expiries - 1)
    dates = jnp.take_along_axis(years, columns, axis=1)
    variances, squares = quoted.marginals.width() ** 2, jnp.exp(2 * log_slopes[:, :, _SAMPLED])

    def of_group(dates: Array) -> tuple[Array, Array]:
        regressors, misses = jax.vmap(_cut_short, (0, 0, 0, None))(
            quoted.years, variances, squares, dates
        )
        lends = peers.lends[None, :] & (quoted.years[None, :, -1] >= dates[1:, None])
        # Each period is regressed apart, so that a change of peers makes no step in variance.
        return jax.vmap(_regression, (None, 1, 0))(regressors, jnp.diff(misses, axis=1), lends)

    designs, coefficients = jax.vmap(of_group)(dates[peers.leaders])
    own = designs[peers.groups, :, np.arange(len(years))]
    corrections = jnp.einsum("ndr,ndrs->nds", own, coefficients[peers.groups]).cumsum(axis=1)

    last = jnp.exp(2 * log_slopes[:, -1:])
    rates = jax.vmap(forward_variance)(quoted.years, variances, dates[:, 0])
    steps = (rates[:, None] * jnp.diff(dates, axis=1))[:, :, None]
    predicted = (last + steps.cumsum(axis=1)) * jnp.exp(corrections @ _TO_ALL_SCORES)
    growths = jnp.diff(predicted, axis=1, prepend=last) / jnp.where(steps > 0, steps, 1.0)
    gains = steps * kept_positive(growths, _LOW_GROWTH) / last
    passed = dates[:, None, 1:] <= years[:, :, None]
    return log_slopes + jnp.log1p(passed.astype(float) @ gains) / 2


def _cut_short(
    years: Float[Array, " expiry"],
    variances: Float[Array, " expiry"],
    squares: Float[Array, "expiry score"],
    dates: Float[Array, " date"],
) -> tuple[Float[Array, " 3"], Float[Array, "date score"]]:
    """Return a stock's regressors at the first of `dates`, and what its own rule misses at each.

    `variances` are its squared widths, and `squares` its q'^2. The regressors are the log of its
    average variance, the slope of ln q'^2 in z, and the log of forward over average variance. A
    miss is ln q'^2 less its value if the smile at the first date were carried on.
    """
    shares = jax.vmap(elapsed_shares, (None, 0))(years, dates)
    actual = shares @ jnp.diff(squares, axis=0, prepend=0.0)
    average = shares[0] @ jnp.diff(variances, prepend=0.0) / dates[0]
    rate = forward_variance(years, variances, dates[0])
    skew = jnp.log(actual[0]) @ (_MEAN * (_SCORES - _MEAN @ _SCORES))
    carried = actual[:1] + rate * (dates - dates[0])[:, None]
    return jnp.stack([jnp.log(average), skew, jnp.log(rate / average)]), jnp.log(actual / carried)


def _regression(
    regressors: Float[Array, "name 3"],
    misses: Float[Array, "name score"],
    lends: Bool[Array, " name"],
) -> tuple[Float[Array, "name 4"], Float[Array, "4 score"]]:
    """Return every name's row of the design, and the coefficients fitted to those that lend.

    It is a ridge regression with a free constant, reweighted toward the pseudo-Huber loss so that
    one peer's stale smile or takeover is not handed on. Without peers the coefficients are 0.
    """
    shares = lends / jnp.maximum(lends.sum(), 1)
    centred = regressors - (shares @ regressors)[None, :]
    reach = _FARTHEST * jnp.sqrt(shares @ centred**2 + _USUAL_SPREADS**2)[None, :]
    design = jnp.hstack([jnp.ones((len(lends), 1)), reach * jnp.tanh(centred / reach)])
    ridge = jnp.diag(jnp.append(~lends.any(), _PRIOR_PEERS * _USUAL_SPREADS**2))

    def fitted(weights: Array, values: Array) -> Array:
        weighted = design.T * weights[None, :]
        return jnp.linalg.solve(weighted @ design + ridge, weighted @ values)

    def reweighted(_: int, weights: Array) -> Array:
        errors = levels - design @ fitted(weights, levels)
        return lends * jax.lax.rsqrt(1 + (errors / _USUAL_MISS) ** 2)

    levels = misses @ _MEAN
    weights = jax.lax.fori_loop(0, _REWEIGHTINGS, reweighted, lends.astype(float))
    return design, fitted(weights, misses)
