"""The strikes at which each kernel is fitted to an index, and how much each one counts."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from elvjax.market.market import Slice
from elvjax.market.weighting import quote_rows, quote_weights
from elvjax.model.model import Model
from elvjax.programs.padding import padded_size
from elvjax.programs.tracing import on_host

# Normal scores of the index's own distribution.
_SCORES = np.linspace(-3.75, 3.75, 32)
_BANDWIDTH, _FARTHEST_SCORE = 0.25, 4.5
# In vol: with less room than this under the next expiry, quotes must not lead off the surface.
_CALENDAR_ROOM = 5e-3
# Beyond the quotes the surface still counts a little, since it is free of calendar arbitrage: this
# share of the weight at the money, halved at this many scores from the last quote. More would let
# an extrapolated wing push the kernel's correlations to their bounds.
_LEAST_SHARE, _REACH = 0.02, 0.5
# An index that lacks another's expiry is held there, lightly, to its interpolated smile.
_UNLISTED_WEIGHT = 0.3
_UNLISTED_LEVELS = np.linspace(-1.5, 1.5, 7)
# Neighbouring strikes say much the same, so a smile weighs no more against the prior than this
# many quotes.
_MOST_WEIGHT = 12.0
# The prior's pull, in vol per unit of a parameter, beside the tightest quotes and the noisiest.
_LEAST_PULL, _MOST_PULL = 1.8e-3, 6e-3
# The pull doubles when the index's members have had their smiles carried on for so many years.
_DOUBLING_YEARS = 0.2


class TargetStrikes(NamedTuple):
    """Holds the strikes at which kernels are fitted to one index, and their `weights`.

    Where `quoted`, `levels` is the log moneyness, and `places` the quote's position among all
    slices' vols end to end. Elsewhere `levels` is a normal score of the index's distribution or, in
    a fit to raw quotes, a number of standard deviations. `follows` marks the quotes that may pull
    the target vol away from the index's fitted surface. Padding has no weight.
    """

    levels: Float[Any, "*expiry strike"]
    weights: Float[Any, "*expiry strike"]
    places: Int[Any, "*expiry strike"]
    quoted: Bool[Any, "*expiry strike"]
    follows: Bool[Any, "*expiry strike"]


def surface_strikes(
    slices: Sequence[Slice], indices: Sequence[str], years: np.ndarray
) -> list[TargetStrikes]:
    """Return each index's strikes and weights for fitting the kernels to its fitted surface.

    `years` are the kernels' expiries. A smile with over 16 quotes is read at 32 fixed normal
    scores, and any other mainly at its own strikes. An expiry that the index lacks gets the fixed
    scores, at less weight. Weights come from nearby spreads, and share one scale among an expiry's
    indices, so a fund with wide quotes weighs little.
    """
    firsts = np.cumsum([0, *(len(part.vols) for part in slices)])
    chosen = []
    for index in indices:
        own = [at for at, part in enumerate(slices) if part.ticker == index]
        parts, rows = [slices[at] for at in own], []
        tight = [False, *map(_near_arbitrage, parts, parts[1:]), False]
        for expiry in years:
            at = int(np.argmin([abs(part.years - expiry) for part in parts]))
            if parts[at].years != expiry:
                dense = _dense_strikes(parts[at])
                rows.append(dense._replace(weights=_UNLISTED_WEIGHT * dense.weights))
            elif len(parts[at].vols) > len(_SCORES) // 2:
                rows.append(_dense_strikes(parts[at]))
            else:
                rows.append(
                    _sparse_strikes(parts[at], firsts[own[at]], not any(tight[at : at + 2]))
                )
        chosen.append(TargetStrikes(*map(np.stack, zip(*rows, strict=True))))
    heaviest = np.max([np.sum(strikes.weights**2, axis=1) for strikes in chosen], axis=0)
    scales = np.sqrt(_MOST_WEIGHT / heaviest)[:, None]
    return [strikes._replace(weights=scales * strikes.weights) for strikes in chosen]


def prior_pulls(slices: Sequence[Slice], model: Model, years: np.ndarray) -> Float[Any, " expiry"]:
    """Return the weight of the prior at each of `years`: more, the noisier the fit's data.

    It grows as the root of the noise in the indices' tighter quotes, and with the mean time by
    which the members' own quotes have ended. It does not follow the misfit, which it causes.
    """
    indices, last = model.indices, {part.ticker: part.years for part in slices}
    borrowed = np.maximum(years[None, :] - np.array([[last[name]] for name in model.members]), 0.0)
    weights = on_host(model.index_weights)[np.argmax([*map(len, model.index_members)])]
    own = [[part for part in slices if part.ticker == index] for index in indices]

    def trust(parts: Sequence[Slice], expiry: float) -> float:
        weights = quote_weights(min(parts, key=lambda part: abs(part.years - expiry)))
        return float(np.quantile(weights[weights > 0], 0.75))

    trusts = np.array([max(trust(parts, expiry) for parts in own) for expiry in years])
    pulls = _LEAST_PULL / np.sqrt(trusts) * (1 + abs(weights) @ borrowed / _DOUBLING_YEARS)
    return pulls.clip(max=_MOST_PULL)


def _dense_strikes(part: Slice) -> TargetStrikes:
    """Return 32 strikes at fixed normal scores, weighted like the slice's quotes near each."""
    among, least, beyond = _weights_at(_SCORES, part)
    weights, none = np.maximum(among, least * _fade(beyond)), np.zeros(len(_SCORES), bool)
    return TargetStrikes(_SCORES, weights, none.astype(int), none, none)


def _sparse_strikes(part: Slice, first: int, follows: bool) -> TargetStrikes:
    """Return the strikes of a slice with at most 16 quotes, and 16 lightly weighted extra ones.

    The extra strikes lie at fixed normal scores, and `wing_weights` later lightens those beyond the
    quotes. `first` is the position of the slice's first vol among all slices' vols end to end.
    `follows` says whether its quotes may pull the target vols away from the index's fitted surface.
    """
    scores, size = _SCORES[::2] + np.diff(_SCORES)[0] / 2, len(_SCORES) // 2
    weights = quote_weights(part) * (np.abs(_quote_scores(part)) < _FARTHEST_SCORE)
    levels = np.where(weights > 0, part.log_moneyness, 0.0)
    columns = (levels, weights, first + np.arange(len(levels)))
    others = (scores, np.full(size, _weights_at(scores, part)[1]), np.zeros(size, int))
    joined = [
        np.append(np.pad(column, (0, size - len(column))), other)
        for column, other in zip(columns, others, strict=True)
    ]
    quoted = (np.arange(2 * size) < size) & (joined[1] > 0)
    return TargetStrikes(joined[0], joined[1], joined[2], quoted, quoted & follows)


def _quote_scores(part: Slice) -> Float[np.ndarray, " quote"]:
    """Return the normal score of each of a slice's strikes, at its own quoted vol."""
    return _black_scores(part.log_moneyness, part.vols * np.sqrt(part.years))


def _black_scores(log_moneyness: Any, deviations: Any) -> Any:
    """Return Black's -d2, which is a strike's normal score if vol sqrt(years) is `deviations`."""
    return log_moneyness / deviations + deviations / 2


def _weights_at(
    scores: Float[np.ndarray, " score"], part: Slice
) -> tuple[Float[np.ndarray, " score"], float, Float[np.ndarray, " score"]]:
    """Return weights for strikes at these normal `scores`, a floor, and how far out each lies.

    The weights are a Gaussian moving average of the slice's quote weights, which vanishes past the
    outermost quotes. The floor is 2% of the weight at the money. The last result is each score's
    distance beyond the outermost quote, or 0 among the quotes.
    """
    weights = quote_weights(part)
    weights, quoted = weights[weights > 0], _quote_scores(part)[weights > 0]
    distances = ((scores[:, None] - quoted[None, :]) / _BANDWIDTH) ** 2 / 2
    nearness = np.exp(distances.min(axis=1, keepdims=True) - distances)
    local = nearness @ weights / nearness.sum(axis=1)
    beyond = scores - np.clip(scores, quoted.min(), quoted.max())
    least = _LEAST_SHARE * float(np.interp(0.0, scores, local))
    return local * np.exp(-((beyond / _BANDWIDTH) ** 2) / 2), least, beyond


def _fade(beyond: Any) -> Any:
    """Return the share of its weight that a strike keeps, `beyond` scores past the last quote."""
    return 1 / (1 + (beyond / _REACH) ** 2)


def wing_weights(
    strikes: TargetStrikes, vols: Float[Array, " strike"], years: Float[Array, ""]
) -> Float[Array, " strike"]:
    """Return one expiry's weights, with a sparse smile's extra strikes lightened beyond its quotes.

    How far the quotes reach depends on their `vols`. That is worked out here, where those may be
    traced, so that a derivative in the vols agrees with a calibration from scratch.
    """
    levels, quoted = strikes.levels, strikes.quoted
    scores = _black_scores(levels, jnp.where(quoted, vols, 1.0) * jnp.sqrt(years))
    low = jnp.min(jnp.where(quoted, scores, _FARTHEST_SCORE))
    high = jnp.max(jnp.where(quoted, scores, -_FARTHEST_SCORE))
    extra = ~quoted & quoted.any()
    return strikes.weights * jnp.where(extra, _fade(levels - jnp.clip(levels, low, high)), 1.0)


def _near_arbitrage(early: Slice, late: Slice) -> bool:
    """Return whether two expiries' quotes are in calendar arbitrage or within 0.5 vol points of it.

    They are compared at the money, and at the earlier strikes that the later quotes span.
    """
    k = early.log_moneyness
    k = np.append(k[(k >= late.log_moneyness.min()) & (k <= late.log_moneyness.max())], 0.0)
    before, after = (np.interp(k, part.log_moneyness, part.vols) for part in (early, late))
    return bool(np.min(after - before * np.sqrt(early.years / late.years)) < _CALENDAR_ROOM)


def raw_strikes(
    slices: Sequence[Slice], indices: Sequence[str], years: np.ndarray
) -> list[TargetStrikes]:
    """Return each index's strikes and weights for fitting the kernels directly to its quotes.

    `years` are the kernels' expiries. Tighter spreads weigh more, compared among all indices of an
    expiry. An expiry that an index lacks gets seven lightly
    weighted strikes, from -1.5 to +1.5 standard deviations.
    """
    firsts = np.cumsum([0, *(len(part.vols) for part in slices)])
    found = {(s.ticker, s.years): at for at, s in enumerate(slices) if s.ticker in indices}
    width = padded_size(max(len(slices[at].vols) for at in found.values()), 16)
    shape = (len(indices), len(years))
    levels, weights = np.zeros((2, *shape, width))
    places, typical = np.zeros((*shape, width), int), np.zeros(shape)
    for (row, index), (column, expiry) in itertools.product(enumerate(indices), enumerate(years)):
        at = found.get((index, expiry))
        if at is None:
            levels[row, column, : len(_UNLISTED_LEVELS)] = _UNLISTED_LEVELS
            weights[row, column, : len(_UNLISTED_LEVELS)] = _UNLISTED_WEIGHT
            continue
        quotes = quote_rows([slices[at]], [0.0], width)
        (levels[row, column],), (own,) = quotes.log_moneyness, quotes.weights
        typical[row, column] = np.quantile(own[own > 0], 0.75)
        own = own / typical[row, column]
        weights[row, column] = own * min(np.sqrt(_MOST_WEIGHT / (own @ own)), 1)
        places[row, column] = np.minimum(firsts[at] + np.arange(width), firsts[at + 1] - 1)
    listed = typical > 0
    usual = typical.sum(axis=1, keepdims=True) / listed.sum(axis=1, keepdims=True)
    typical = np.where(listed, typical, usual)
    weights *= (typical / typical.max(axis=0, keepdims=True))[..., None]
    quoted = np.repeat(listed[..., None], width, axis=-1)
    return list(map(TargetStrikes, levels, weights, places, quoted, quoted))
