"""From one ticker's quotes to the arrays of its surface's objective: how far to trust them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from elvjax.marginals.surface_objective import CUTS, SurfaceData
from elvjax.market.market import Slice
from elvjax.market.weighting import QuoteRows, quote_rows
from elvjax.programs.padding import pad_with_last, padded_size, room_for_expiries

# A quote of weight w is taken to have a noise of `_UNIT_NOISE` / w in vol.
_UNIT_NOISE = 5e-4
# A weighted miss of this size is three half spreads, or 0.6 vol points where there is no spread.
_OUTLIER = 6e-3
# How many times stiffer the calendar constraint is than the quotes that it may have to overrule.
_STIFFNESS, _LEAST_STIFFNESS = 3.0, 0.03
# Mids whose jitter is below the first share of their noise are clean, and above the second, noisy.
_CLEAN, _NOISY = 0.08, 0.18
# In standard deviations. Over five strikes that span more, a smile's shape would pass for noise.
_WIDEST_WINDOW = 3.0
_DENSE_SMILE = 100
_ROUGHNESS_OF_CLEAN_QUOTES = 1.5e-3


def padded_shape(surfaces: Sequence[Sequence[Slice]]) -> tuple[int, int]:
    """The expiries and quotes that hold any of these surfaces, from a few sizes."""
    expiries = max(map(len, surfaces))
    quotes = max(len(part.vols) for parts in surfaces for part in parts)
    return room_for_expiries(expiries, listed=32), padded_size(quotes, 16)


def surface_data(
    parts: Sequence[Slice],
    scatters: Float[np.ndarray, " expiry"],
    shape: tuple[int, int],
    is_index: bool,
) -> SurfaceData:
    """The objective's data for one ticker's slices, which rise in expiry."""
    # A member may have a tenth of the index's strikes, so its rows are widened last.
    rows = quote_rows(parts, scatters, padded_shape([parts])[1])
    counts = np.count_nonzero(rows.weights, axis=1)
    # Neighbouring strikes share their errors, so more of them must not outweigh the smoothing. An
    # index has no earnings date, so its smile changes slowly however few its strikes.
    density = np.clip((counts.mean() / _DENSE_SMILE) ** 0.75, 1.0 if is_index else 0.15, 1.2)
    noisiness = np.clip((_jitter(rows) - _CLEAN) / (_NOISY - _CLEAN), 0.0, 1.0)
    smoothing = noisiness * density * (1 - rows.weights.sum(axis=1) / counts)

    k, weights, vols = np.zeros(shape), np.zeros(shape), np.ones(shape)
    for padded, own in zip((k, vols, weights), rows, strict=False):
        padded[: len(parts), : own.shape[1]] = own
    years, smoothing, stiffness = (
        pad_with_last(column, shape[0]) for column in (rows.years, smoothing, _stiffness(rows))
    )
    quotes = QuoteRows(k, vols, weights, years)
    return SurfaceData(quotes, smoothing, stiffness, np.full(shape[0], _OUTLIER))


def relaxed(data: SurfaceData) -> SurfaceData:
    """The objective for the first few steps, when sound quotes are still missed by a lot."""
    _, vols, weights, _ = data.quotes
    usual = np.vecdot(weights, vols) / np.maximum(np.count_nonzero(weights, axis=-1), 1)
    outlier = np.maximum(1.5 * np.asarray(data.outlier), 0.15 * usual)
    return data._replace(outlier=outlier, stiffness=0.3 * np.asarray(data.stiffness))


def _stiffness(rows: QuoteRows) -> Float[np.ndarray, "expiry cut"]:
    """The calendar constraint's weights, from the quotes of both expiries that lie near each score.

    Where no quote pushes on the constraint, a stiff one would only slow the search.
    """
    expiry, column = np.nonzero(rows.weights)
    k, vols, weights = (values[expiry, column] for values in rows[:3])
    widths = vols * np.sqrt(rows.years[expiry])
    nearest = np.rint(np.interp(k / widths + widths / 2, CUTS, np.arange(len(CUTS)))).astype(int)
    strengths = np.zeros((len(rows.years), len(CUTS)))
    np.add.at(strengths, (expiry, nearest), (weights * vols) ** 2)
    strengths[1:] = np.maximum(strengths[1:], strengths[:-1])
    nearness = np.exp(-((CUTS[:, None] - CUTS[None, :]) ** 2))
    return _LEAST_STIFFNESS + _STIFFNESS * np.sqrt(strengths @ nearness)


def _jitter(rows: QuoteRows) -> float:
    """How far the mids jitter from strike to strike, as a share of the noise that they are allowed.

    It is the median fourth divided difference of the vols over its standard deviation under that
    noise. A smooth smile has almost none, however wide its spreads. Too few strikes count as 1.
    """
    k, vols, weights = (sliding_window_view(column, 5, axis=1) for column in rows[:3])
    whole = np.all(weights > 0, axis=2) & np.all(np.diff(k, axis=2) != 0, axis=2)
    whole &= np.ptp(k, axis=2) < _WIDEST_WINDOW * vols.mean(axis=2) * np.sqrt(rows.years)[:, None]
    k, vols, weights = k[whole], vols[whole], weights[whole]
    if not len(k):
        return 1.0
    factors = 1 / np.prod(k[:, :, None] - k[:, None, :] + np.eye(5), axis=2)
    deviations = np.linalg.norm(factors * _UNIT_NOISE / weights, axis=1)
    return float(np.median(np.abs(np.sum(factors * vols, axis=1)) / deviations))


def beyond_spreads(part: Slice, fitted: Float[np.ndarray, " quote"]) -> Float[np.ndarray, " quote"]:
    """By how much each fitted vol lies further from the mid than half the spread."""
    allowed = np.nan_to_num((part.ask_vols - part.bid_vols) / 2)
    return np.maximum(np.abs(fitted - part.vols) - allowed, 0.0)


def robust_scatter(
    misses: Float[np.ndarray, " quote"], weights: Float[np.ndarray, " quote"]
) -> float:
    """The noise beyond their spreads that a slice's quotes show, from their misses.

    It comes from the weighted rms of the misses, each capped at three times their 70th percentile,
    so that a few stale quotes do not cost the others their weight.
    """
    misses, squares = misses[weights > 0], weights[weights > 0] ** 2
    cap = 3 * np.sort(misses)[int(0.7 * (len(misses) - 1))]
    rms = np.sqrt(squares @ np.minimum(misses, cap) ** 2 / squares.sum())
    return 2 * max(float(rms) - _ROUGHNESS_OF_CLEAN_QUOTES, 0.0)
